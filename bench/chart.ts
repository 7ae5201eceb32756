/* The README's chart: cfstore's time for each job, with libostree's as the unit. */
import type { Comparison } from './compare.js';

const [LABELS, BARS, NOTES, ROW] = [260, 360, 180, 24];

export function drawChart(comparisons: Comparison[]): string {
  const unit = BARS / Math.max(1, ...comparisons.map(({ ratio }) => ratio));
  const [width, height] = [LABELS + BARS + NOTES, ROW * (comparisons.length + 1.5)];
  const peer = Math.round(LABELS + unit);
  const rows = comparisons.flatMap(({ job, samples, unit: theirs, ratio }, index) => {
    const y = ROW * (index + 1);
    const times = `${ratio.toFixed(2)}: ${samples.get('cfstore')?.seconds.toFixed(1)} s against ${theirs.seconds.toFixed(1)} s`;
    return [
      `<text x="${LABELS - 8}" y="${y + 16}" text-anchor="end">${job.name}${job.againstImage ? ', both with the image' : ''}</text>`,
      `<rect x="${LABELS}" y="${y + 4}" width="${Math.round(ratio * unit)}" height="16" fill="${ratio <= 1 ? '#2b7bba' : '#d9822b'}"/>`,
      `<text x="${LABELS + BARS + 8}" y="${y + 16}">${times}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    "<title>cfstore's time as a share of libostree's</title>",
    '<rect width="100%" height="100%" fill="white"/>',
    ...rows,
    `<path d="M${peer} ${ROW}V${height - ROW / 2}" stroke="black" stroke-dasharray="3"/>`,
    `<text x="${peer}" y="${ROW - 8}" text-anchor="middle">libostree's time</text>`,
    '</svg>\n',
  ].join('\n');
}
