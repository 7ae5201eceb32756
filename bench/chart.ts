/* The README's chart: cfstore's time for each job, with libostree's as the unit. */
import type { Comparison } from './compare.js';

const [LABELS, BARS, NOTES, ROW, HEADING] = [260, 360, 180, 24, 32];
const TITLE = "cfstore's time as a multiple of libostree's (shorter is faster)";

export function drawChart(comparisons: Comparison[]): string {
  const unit = BARS / Math.max(1, ...comparisons.map(({ ratio }) => ratio));
  const [width, height] = [LABELS + BARS + NOTES, HEADING + ROW * (comparisons.length + 1.5)];
  const peer = Math.round(LABELS + unit);
  const rows = comparisons.flatMap(({ job, samples, unit: theirs, ratio }, index) => {
    const y = HEADING + ROW * (index + 1);
    const times = `${ratio.toFixed(2)}×: ${samples.get('cfstore')?.seconds.toFixed(1)} s against ${theirs.seconds.toFixed(1)} s`;
    return [
      `<text x="${LABELS - 8}" y="${y + 16}" text-anchor="end">${job.name}${job.againstImage ? ', both with the image' : ''}</text>`,
      `<rect x="${LABELS}" y="${y + 4}" width="${Math.round(ratio * unit)}" height="16" fill="${ratio <= 1 ? '#2b7bba' : '#d9822b'}"/>`,
      `<text x="${LABELS + BARS + 8}" y="${y + 16}">${times}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    `<title>${TITLE}</title>`,
    '<rect width="100%" height="100%" fill="white"/>',
    `<text x="${width / 2}" y="${HEADING - 10}" text-anchor="middle" font-size="16" font-weight="bold">${TITLE}</text>`,
    ...rows,
    `<path d="M${peer} ${HEADING + ROW}V${height - ROW / 2}" stroke="black" stroke-dasharray="3"/>`,
    `<text x="${peer}" y="${HEADING + ROW - 8}" text-anchor="middle">libostree's time</text>`,
    '</svg>\n',
  ].join('\n');
}
