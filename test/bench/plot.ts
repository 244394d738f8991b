const COLOURS = { blockdomains: "#c2410c", nftables: "#fdba74", floor: "#64748b", proxy: "#93c5fd" };
const [LEFT, SCALE, BAR] = [190, 440, 16];

/** Bars of each router's median ratio to no filter, with the quartiles as whiskers. `rows` are [title, { kind: summary }]. */
export function plotRatios(rows) {
  const x = (ratio) => (LEFT + SCALE * Math.min(ratio, 1.12)).toFixed(1);
  const shapes = [];
  let y = 44;
  for (const [title, byKind] of rows) {
    shapes.push(`<text x="${LEFT - 10}" y="${y + 12}" text-anchor="end">${title}</text>`);
    for (const [kind, { median, low, high }] of Object.entries(byKind)) {
      shapes.push(
        `<rect x="${LEFT}" y="${y}" width="${(x(median) - LEFT).toFixed(1)}" height="${BAR - 2}" fill="${COLOURS[kind]}"/>`,
        `<path d="M${x(low)} ${y + 7}H${x(high)}" stroke="#000"/>`,
        `<text x="${Number(x(Math.max(high, 1))) + 6}" y="${y + 12}">${median.toFixed(2)}</text>`,
      );
      y += BAR;
    }
    y += 14;
  }
  const legend = Object.entries(COLOURS).map(
    ([kind, colour], index) =>
      `<rect x="${LEFT + 130 * index}" y="12" width="12" height="12" fill="${colour}"/><text x="${LEFT + 130 * index + 18}" y="23">${kind}</text>`,
  );
  const axis = `<path d="M${x(1)} 36V${y - 6}" stroke="#000" stroke-dasharray="3"/><text x="${x(1)}" y="${y + 10}" text-anchor="middle">1 = no filter</text>`;
  const frame = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 730 ${y + 24}" font-family="sans-serif" font-size="13"><title>Speed as a share of no filter</title>`;
  return `${[frame, '<rect width="100%" height="100%" fill="#fff"/>', ...legend, ...shapes, axis, "</svg>"].join("\n")}\n`;
}
