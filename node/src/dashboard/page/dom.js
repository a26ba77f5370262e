// Building the page. Strings only ever become text nodes, so no name can be markup.

/** @typedef {Node | string} Child */

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id))
}

/** @param {string} id */
export function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id))
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...Child} children
 */
export function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className })
  element.append(...children)
  return element
}

/**
 * A name that someone else chose, kept from reordering the text around it.
 * @param {string} text
 */
export function named(text) {
  return make('bdi', '', text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, '\ufffd'))
}

/**
 * Replaces what differs, and leaves the keyboard's focus on the control with the same `data-key`.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, children) {
  const parent = byId(id)
  const draft = make('div', '', ...children)
  if (draft.innerHTML === parent.innerHTML) return
  const key = parent.contains(document.activeElement) && document.activeElement?.getAttribute('data-key')
  parent.replaceChildren(...draft.childNodes)
  const controls = [...parent.querySelectorAll('button')]
  controls.find(control => control.dataset.key === key)?.focus({ preventScroll: true })
}

/**
 * @param {string} id
 * @param {Child[][]} rows
 * @param {string} whenEmpty
 */
export function showList(id, rows, whenEmpty) {
  show(id, rows.length > 0 ? rows.map(row => make('li', '', ...row)) : [make('li', 'note', whenEmpty)])
}

/**
 * @param {string} id
 * @param {[string, ...Child[]][]} rows
 */
export function showFacts(id, rows) {
  show(id, rows.flatMap(([name, ...value]) => [make('dt', '', name), make('dd', '', ...value)]))
}

/**
 * Says in a note what is being done, and then how it ended.
 * @param {string} id
 * @param {string} doing
 * @param {() => Promise<string>} work
 */
export async function report(id, doing, work) {
  show(id, [doing])
  show(id, [await work().catch(error => make('span', 'error', error.message))])
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log10(Math.max(1, bytes)) / 3))
  return `${(bytes / 1000 ** power).toFixed(power > 0 ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}`
}

/**
 * @param {number} number
 * @param {string} one
 */
export function count(number, one, many = `${one}s`) {
  return `${number.toLocaleString('en')} ${number === 1 ? one : many}`
}
