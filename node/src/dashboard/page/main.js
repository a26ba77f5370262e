// The chosen node's panels, and the loops that keep them current.

import { ask } from './api.js'
import { count, make, named, show, showFacts, showList, size } from './dom.js'
import { refreshUploads } from './files.js'
import { refreshNodes, troubleOf } from './nodes.js'

async function refreshNode() {
  const status = await refreshNodes()
  if (!status) throw new Error('No node answers.')
  const { used_bytes, capacity_bytes, chunks, full } = status.store
  const disk = `${size(used_bytes)}${capacity_bytes ? ` of ${size(capacity_bytes)}` : ''} in ${count(chunks, 'chunk')}`
  const gauge = Object.assign(make('meter', ''), { max: capacity_bytes ?? 1, value: used_bytes, ariaLabel: 'Disk use' })
  const sync = status.in_sync ? 'in sync' : full ? 'full' : 'catching up'
  const trouble = troubleOf(status)
  showFacts('facts', [
    ['Overlay', make('code', '', status.overlay)],
    ['State', trouble ? make('span', 'error', trouble) : status.light ? 'light: it stores nothing for others' : sync],
    ['Network', `${count(status.known_members, 'member')} known, ${count(status.copies, 'copy', 'copies')} of each chunk`],
    ['Disk', disk, capacity_bytes ? gauge : ''],
    ['Healing', `${status.healing.chunks_pulled} chunks pulled, ${status.healing.chunks_repaired} repaired`],
    ['API', `${status.api}, version ${status.version}`],
  ])
  show('trouble', (status.warnings ?? []).map(warning => make('span', 'warning', warning)))
}

async function refreshPeers() {
  /** @type {{peers: {overlay: string, proximity: number, connected: boolean, disk?: string | null, twin?: boolean}[]}} */
  const { peers } = await ask('GET', 'peers')
  const bins = [...new Set(peers.map(peer => peer.proximity))].sort((a, b) => a - b)
  /** @param {number} bin */
  const draw = bin =>
    peers
      .filter(peer => peer.proximity === bin)
      .map(({ overlay, connected, disk, twin }) => {
        const trouble = !connected ? 'down' : twin ? 'duplicate identity' : disk ? `disk ${disk}` : ''
        return make('code', trouble ? 'peer error' : 'peer', overlay.slice(0, 6), trouble && ` (${trouble})`)
      })
  showFacts('peers', bins.length > 0 ? bins.map(bin => [`Bin ${bin}`, ...draw(bin)]) : [['None', 'Add one with `skep invite`.']])
}

async function refreshRepairs() {
  /** @type {{count: number, first: {root: string, margin: number, attempts: number}[]}} */
  const queue = await ask('GET', 'repairs')
  const rows = queue.first.map(({ root, margin, attempts }) => [
    make('code', '', root.slice(0, 16)),
    make('span', 'note', `margin ${margin}, tried ${count(attempts, 'time')}`),
  ])
  if (queue.count > rows.length) rows.push([make('span', 'note', `And ${queue.count - rows.length} more.`)])
  showList('repairs', rows, 'Nothing waits for a repair.')
}

async function refreshLedgers() {
  /** @type {{ledgers: {id: string, height: number | null, disk_bytes: number, chain_bytes: number, trouble: string | null, fork_height: number | null}[]}} */
  const { ledgers } = await ask('GET', 'ledgers')
  const rows = ledgers.map(({ id, height, disk_bytes, chain_bytes, trouble, fork_height }) => [
    make('code', '', id.slice(0, 16)),
    make('span', 'note', `height ${height ?? 'none'}, ${size(disk_bytes)} for ${size(chain_bytes)}`),
    make('span', 'error', fork_height === null ? (trouble ?? '') : `forked at ${fork_height}`),
  ])
  showList('ledgers', rows, 'This node follows no ledger.')
}

async function refreshDevices() {
  /** @type {{safe: boolean, files: number, bytes: number, devices: {name: string, online: boolean, stored_bytes: number}[]}} */
  const drive = await ask('GET', 'drive')
  const rows = drive.devices.map(({ name, online, stored_bytes }, place) => [
    named(name),
    make('span', online ? 'note' : 'note error', `${place === 0 ? 'this one' : online ? 'online' : 'offline'}, ${size(stored_bytes)}`),
  ])
  const safety = make('span', drive.safe ? 'healthy' : 'degraded', drive.safe ? 'safe' : 'not yet safe')
  if (drive.files > 0) rows.push([make('span', '', `The drive: ${count(drive.files, 'file')}, ${size(drive.bytes)}`), safety])
  showList('devices', rows, '')
}

/**
 * What takes the node long is asked seldom, and nothing while the page is hidden.
 * @param {() => Promise<void>} refresh
 * @param {number} pauseMs
 * @param {(message: string) => void} fail
 */
async function repeat(refresh, pauseMs, fail) {
  for (;;) {
    const began = performance.now()
    if (!document.hidden) await refresh().catch(error => fail(error.message))
    await new Promise(resolve => setTimeout(resolve, pauseMs + 4 * (performance.now() - began)))
  }
}

repeat(refreshNode, 1000, message => {
  show('trouble', [message])
  showFacts('facts', [])
})
repeat(refreshPeers, 1500, () => showFacts('peers', []))
const lists = { uploads: refreshUploads, repairs: refreshRepairs, ledgers: refreshLedgers, devices: refreshDevices }
for (const [id, refresh] of Object.entries(lists)) repeat(refresh, 1500, () => showList(id, [], 'The node does not answer.'))
