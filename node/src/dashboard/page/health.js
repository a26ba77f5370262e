// One file's health, as a map of its groups that follows the network.

import { ask } from './api.js'
import { byId, count, make, named, report, show, size } from './dom.js'

/**
 * @typedef {{kind: string, offset: number, size: number, needed: number, copies: number[]}} Group
 * @typedef {object} Health
 * @property {string} state
 * @property {boolean} recoverable
 * @property {number} survives_nodes
 * @property {number} chunks
 * @property {number} missing_chunks
 * @property {number} undercopied_chunks
 * @property {number} required_copies
 * @property {{groups: Group[], omitted: number}} map
 */

const PAUSE_MS = 1000
/** Checks of a large file take the nodes' time, so they get at most a fifth of it. */
const REST = 4

/** A verdict is taken down when the next is this late. */
const OVERDUE_MS = 5000

let watched = { reference: '', name: '', stop: new AbortController() }

/**
 * @param {string} reference
 * @param {string} name
 */
export async function watch(reference, name) {
  watched.stop.abort()
  watched = { reference, name, stop: new AbortController() }
  const { signal } = watched.stop
  show('health-name', [named(name), ' ', make('code', '', `${reference.slice(0, 16)}…`)])
  show('health-note', [])
  showUnknown('Asking the holders…')
  while (!signal.aborted) {
    const began = performance.now()
    const overdue = setTimeout(() => signal.aborted || showUnknown('Asking the holders…'), OVERDUE_MS)
    try {
      if (!document.hidden) showHealth(await ask('GET', `check/${reference}`, signal))
    } catch (error) {
      if (!signal.aborted) showUnknown(make('span', 'error', /** @type {Error} */ (error).message))
    }
    clearTimeout(overdue)
    await new Promise(resolve => setTimeout(resolve, PAUSE_MS + REST * (performance.now() - began)))
  }
}

/**
 * An old map must not stand for a file that can no longer be checked.
 * @param {import('./dom.js').Child} reason
 */
function showUnknown(reason) {
  show('verdict', [reason])
  show('checked', [])
  for (const id of ['map', 'legend', 'repair']) byId(id).hidden = true
}

/** @param {Health} health */
function showHealth(health) {
  const losses = health.survives_nodes > 0 ? `It survives the loss of any ${count(health.survives_nodes, 'node')}.` : 'It may not survive the loss of another node.'
  const meaning = health.state === 'unknown' ? 'This node is cut off, and cannot tell.' : 'It cannot be read from the nodes that answer.'
  const lacks = ` Of ${count(health.chunks, 'chunk')}, ${health.missing_chunks} missing and ${health.undercopied_chunks} with too few copies.`
  const state = make('strong', health.state, `${health.state[0].toUpperCase()}${health.state.slice(1)}. `)
  show('verdict', [state, health.recoverable ? losses : meaning, health.state === 'healthy' ? '' : lacks])
  show('checked', [`Checked at ${new Date().toLocaleTimeString()}`])
  const { groups, omitted } = health.map
  const rest = omitted > 0 ? [make('p', 'note', `And ${count(omitted, 'more group')}.`)] : []
  show('map', [...groups.map(group => drawGroup(group, health.required_copies)), ...rest])
  for (const id of ['map', 'legend', 'repair']) byId(id).hidden = false
}

/**
 * @param {Group} group
 * @param {number} required
 */
function drawGroup({ kind, offset, size: bytes, needed, copies }, required) {
  const margin = copies.filter(held => held > 0).length - needed
  const title = kind === 'root' ? 'Root and replicas' : `${kind === 'leaves' ? 'Data' : 'Tree'}, ${size(offset)} to ${size(offset + bytes)}`
  const summary = margin < 0 ? make('span', 'lost', `lacks ${count(-margin, 'chunk')}`) : `can lose ${margin} more of ${copies.length}`
  const cells = copies.map((held, position) => {
    const state = held === 0 ? ' gone' : held < required ? ' few' : ''
    return make('i', `chunk${state}${position < needed ? '' : ' spare'}`)
  })
  const chunks = Object.assign(make('div', 'chunks', ...cells), { ariaHidden: 'true' })
  return make('div', '', make('p', 'note', `${title}: `, summary), chunks)
}

document.onvisibilitychange = () => document.hidden || !watched.reference || watch(watched.reference, watched.name)

byId('repair').onclick = async () => {
  const button = byId('repair')
  // Not `disabled`, which would drop the keyboard's focus.
  if (button.ariaDisabled) return
  button.ariaDisabled = 'true'
  await report('health-note', 'Repairing…', async () => {
    const { chunks_repaired } = await ask('POST', `repair/${watched.reference}`)
    return `Put back ${count(chunks_repaired, 'chunk')}.`
  })
  button.ariaDisabled = null
}
