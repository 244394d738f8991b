import { basename } from "node:path";
import { dispatch } from "./cli/dispatch.ts";

const words = process.argv.slice(2);
process.exit(await dispatch(basename(process.argv0) === "blockdomainsctl" ? ["ctl", ...words] : words));
