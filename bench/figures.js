export const median = values => values.toSorted((a, b) => a - b)[values.length >> 1]
export const number = value => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })
