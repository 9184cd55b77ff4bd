import { median, number } from './figures.js'

const PANELS = { tiny: 'more', three: 'less', script: 'less', '1ms': 'more', skewed: 'less', bulk: 'more' }
const [PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW] = [480, 250, 150, 19]

function panel({ title, figures }, better, x, y) {
  const rows = Object.entries(figures).filter(([, values]) => values.length > 0)
  const scale = BAR_WIDTH / Math.max(...rows.flatMap(([, values]) => values))
  const bars = rows.map(([name, values], at) => {
    const [top, left] = [y + 44 + at * ROW, x + LABEL_WIDTH]
    const [least, middle, most] = [Math.min(...values), median(values), Math.max(...values)].map(one =>
      (one * scale).toFixed(1)
    )
    return (
      `<text x="${left - 8}" y="${top + 11}" text-anchor="end">${name}</text>` +
      `<rect x="${left}" y="${top}" width="${Math.max(1, middle)}" height="13" fill="${name.startsWith('burla') ? '#1d5fc2' : '#aab2bd'}"/>` +
      `<path d="M${left} ${top + 6.5}m${least} 0h${(most - least).toFixed(1)}" stroke="#1b2028"/>` +
      `<text x="${left + Number(most) + 6}" y="${top + 11}">${number(median(values))}</text>`
    )
  })
  const heading = `<text x="${x + 12}" y="${y + 18}" font-weight="bold">${title}</text><text x="${x + 12}" y="${y + 34}" fill="#59626f">${better} is better</text>`
  return { svg: [heading, ...bars].join('\n'), height: 60 + rows.length * ROW }
}

/** Bars are medians, and lines their ranges. */
export function chartOf(results) {
  const heights = [0, 0]
  const panels = Object.keys(PANELS)
    .filter(name => results[name])
    .map(name => {
      const column = heights.indexOf(Math.min(...heights))
      const { svg, height } = panel(results[name], PANELS[name], column * PANEL_WIDTH, heights[column])
      heights[column] += height
      return svg
    })
  const size = `width="${2 * PANEL_WIDTH}" height="${Math.max(...heights)}"`
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="11" fill="#1b2028">\n<rect ${size} fill="#fff"/>\n${panels.join('\n')}\n</svg>\n`
}
