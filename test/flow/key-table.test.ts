import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { Assembly } from "../../src/flow/assembly.ts";
import { KeyTable } from "../../src/flow/key-table.ts";

test("the flow table behaves as a Map in the order of use", () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(20), fc.boolean()), { size: "large" }), (steps) => {
      const table = new KeyTable(8);
      const model = new Map();
      for (const [key, remove] of steps) {
        table.key[key % 10] = key + 1;
        const slot = table.find();
        expect(slot).toBe(model.get(key) ?? 0);
        model.delete(key);
        if (slot && remove) table.remove(slot);
        else if (slot) table.touch(slot);
        if (slot ? !remove : model.size < 8) model.set(key, slot || table.add());
        table.key.fill(0);
        expect([table.size, table.oldest, new Set(model.values()).size]).toEqual([
          model.size,
          model.values().next().value ?? 0,
          model.size,
        ]);
      }
    }),
  );
});

test("an assembly behaves as an array in which the first byte written stays", () => {
  const step = fc.oneof(
    fc.tuple(fc.integer({ min: -5, max: 40 }), fc.uint8Array({ maxLength: 20 })),
    fc.integer({ min: -10, max: 10 }),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 30, size: "max" }), (steps) => {
      const assembly = new Assembly();
      let model = [];
      for (const each of steps) {
        if (typeof each === "number") {
          assembly.advance(each);
          model = each < 0 ? [...Array(-each), ...model] : model.slice(each);
        } else {
          assembly.add(each[0], Buffer.from([9, ...each[1]]), 1, 1 + each[1].length);
          for (const [index, byte] of each[1].entries()) if (each[0] + index >= 0) model[each[0] + index] ??= byte;
        }
        expect([...assembly.bytes.subarray(0, assembly.length)]).toEqual(
          model.slice(0, [...model, undefined].indexOf(undefined)),
        );
      }
    }),
  );
});
