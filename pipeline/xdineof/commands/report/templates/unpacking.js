"use strict";

// The inverse of `packed` in packing.py. Returns the value at an index, or NaN for a gap.
async function unpacked({ low, step, log, data }) {
  const text = atob(data);
  const deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const levels = new Uint16Array(planes.length / 2);
  for (let i = 0; i < levels.length; i++) {
    levels[i] = (i ? levels[i - 1] : 0) + planes[i] + 256 * planes[levels.length + i];
  }
  const at = (index) => {
    const value = levels[index] ? low + step * (levels[index] - 1) : NaN;
    return log ? 10 ** value : value;
  };
  // The text has as many digits as the rounding has left true.
  at.text = (index) => {
    const value = at(index);
    if (Number.isNaN(value)) return "–";
    const rounding = log ? value * step * Math.LN10 : step;
    const decimals = Math.floor(0.3 - Math.log10(rounding));
    return decimals > 8 ? value.toPrecision(4) : value.toFixed(Math.max(decimals, 0));
  };
  return at;
}

// About `count` round numbers from `low` to `high`.
function roundNumbers(low, high, count) {
  if (!(high > low)) return [];
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const numbers = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) numbers.push(+(i * step).toPrecision(10));
  return numbers;
}

function positionText(axes, axis, value) {
  if (axes !== "degrees") return `${+value.toPrecision(6)}${axes === "km" ? " km" : ""}`;
  const degrees = axis === "x" && Math.abs(value) > 180 ? ((((value + 180) % 360) + 360) % 360) - 180 : value;
  return `${+Math.abs(degrees).toFixed(4)}°${(axis === "x" ? "EW" : "NS")[+(degrees < 0)]}`;
}
