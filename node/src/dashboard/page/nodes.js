// The nodes of a testnet across the address space, and the choice of the one that is asked.

import { call, chosen } from './api.js'
import { byId, field, make, report, show, size } from './dom.js'

/**
 * @typedef {object} Status
 * @property {string} overlay
 * @property {string} api
 * @property {string} version
 * @property {boolean} light
 * @property {boolean} in_sync
 * @property {boolean} [cut_off]
 * @property {{hung: boolean} | null} [disk]
 * @property {object | null} [twin]
 * @property {string[]} [warnings]
 * @property {number} copies
 * @property {number} known_members
 * @property {number} connected_peers
 * @property {number} depth
 * @property {{chunks: number, used_bytes: number, capacity_bytes: number | null, full: boolean}} store
 * @property {{chunks_pulled: number, chunks_repaired: number}} healing
 * @typedef {{index: number, overlay: string, running: boolean, status: Status | null}} Member
 */

/** The chosen node's status. If that node has died, another is chosen. */
export async function refreshNodes() {
  /** @type {{testnet: boolean, nodes: Member[]}} */
  const { testnet, nodes } = await call('GET', 'nodes')
  const answering = nodes.filter(node => node.status)
  if (!nodes[chosen.index]?.status && answering.length > 0) chosen.index = answering[0].index
  byId('testnet').hidden = byId('through').hidden = !testnet
  if (testnet) {
    show('node', answering.map(({ index }) => new Option(`node ${index}`, String(index))))
    field('node').value = String(chosen.index)
    const ordered = nodes.toSorted((a, b) => (a.overlay < b.overlay ? -1 : 1))
    show('space', ordered.map(drawMarker))
    show('members', ordered.map(drawMember))
  }
  return nodes[chosen.index]?.status
}

/**
 * What keeps a node from its work, if anything.
 * @param {Status} status
 */
export function troubleOf({ twin, disk, cut_off }) {
  if (twin) return 'duplicate identity'
  if (disk) return disk.hung ? 'disk hung' : 'disk failing'
  return cut_off ? 'cut off' : ''
}

/** @param {Member} node */
function drawMarker({ index, overlay, running }) {
  const marker = make('span', running ? '' : 'down', String(index))
  marker.style.left = `${(parseInt(overlay.slice(0, 4), 16) / 0x10000) * 100}%`
  return marker
}

/** @param {Member} node */
function drawMember({ index, overlay, running, status }) {
  const [verb, doing, done] = running ? ['Kill', 'Killing', 'Killed'] : ['Restart', 'Starting', 'Started']
  const button = Object.assign(make('button', '', verb), { ariaLabel: `${verb} node ${index}` })
  button.dataset.key = String(index)
  button.onclick = () => change(`nodes/${index}/${verb.toLowerCase()}`, `${doing} node ${index}…`, `${done} node ${index}.`)
  const trouble = status ? troubleOf(status) : ''
  const state = status ? trouble || size(status.store.used_bytes) : running ? 'silent' : 'down'
  const place = make('p', trouble ? 'note error' : 'note', make('code', '', overlay.slice(0, 4)), ` ${state}`)
  return make('li', running ? '' : 'down', make('div', '', `Node ${index}`, place), button)
}

/**
 * @param {string} path
 * @param {string} doing
 * @param {string} done
 */
function change(path, doing, done) {
  return report('testnet-note', doing, () => call('POST', path).then(refreshNodes).then(() => done))
}

byId('add').onclick = () => change('nodes', 'Starting a node…', 'Added a node.')
field('node').onchange = () => (chosen.index = Number(field('node').value))
