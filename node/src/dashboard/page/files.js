// Uploading, downloading, and the list of this node's uploads.

import { ask, call, chosen, upload } from './api.js'
import { byId, count, field, make, named, report, showList, size } from './dom.js'
import { watch } from './health.js'

/**
 * @typedef {object} Upload
 * @property {string} reference
 * @property {string} name
 * @property {number} size
 * @property {string} level
 * @property {number} unix_secs
 * @property {{state: string, out_of_reach?: boolean, out_of_date?: string | null} | null} health
 */

const UPLOADS_SHOWN = 50

/** @type {Map<string, string>} */
let names = new Map()

export async function refreshUploads() {
  /** @type {{uploads: Upload[], next: string | null}} */
  const { uploads, next } = await ask('GET', 'uploads')
  names = new Map(uploads.map(({ reference, name }) => [reference, name]))
  const rows = uploads.sort((a, b) => b.unix_secs - a.unix_secs).slice(0, UPLOADS_SHOWN).map(entry => {
    const button = make('button', '', named(entry.name || entry.reference.slice(0, 16)))
    button.dataset.key = entry.reference
    button.onclick = () => select(entry.reference, entry.name)
    return [button, make('span', 'note', `${size(entry.size)}, ${entry.level}`), drawVerdict(entry)]
  })
  if (next || uploads.length > rows.length) rows.push([make('span', 'note', 'There are more; `skep ls` lists them all.')])
  showList('uploads', rows, 'Nothing has been uploaded through this node.')
}

/** @param {Upload} upload */
function drawVerdict({ health }) {
  if (!health) return make('span', 'note', 'not checked')
  if (health.out_of_date) return make('span', 'note', 'verdict out of date')
  return make('span', health.state, health.out_of_reach ? 'out of reach' : health.state)
}

/**
 * @param {string} reference
 * @param {string} name
 */
function select(reference, name) {
  field('reference').value = reference
  watch(reference, name)
}

/** @param {File[]} files */
async function store(files) {
  const bar = /** @type {HTMLProgressElement} */ (byId('progress'))
  await report('files-note', 'Uploading…', async () => {
    let said = 'That was not a file.'
    for (const file of files) {
      const headers = {
        'skep-name': encodeURIComponent(file.name),
        'skep-report': 'true',
        'swarm-encrypt': String(field('encrypt').checked),
        'swarm-redundancy-level': field('level').value,
      }
      Object.assign(bar, { hidden: false, value: 0 })
      const stored = await upload(file, headers, done => (bar.value = done)).finally(() => (bar.hidden = true))
      select(stored.reference, file.name)
      said = `Stored ${size(stored.size)}, with ${count(stored.copies, 'copy', 'copies')} of each chunk.`
    }
    await refreshUploads()
    return said
  })
}

/** @param {string} text As pasted. */
function parseLocation(text) {
  const [head, ...path] = text.trim().replace(/^["'`<]+|["'`>]+$/g, '').replace(/^bzz:\/*/i, '').split('/')
  const reference = head.replace(/[\s\u200b]/g, '').toLowerCase().replace(/^0x/, '')
  if (!/^([0-9a-f]{64}){1,2}$/.test(reference)) throw new Error('A reference has 64 or 128 of the digits 0-9 and a-f.')
  return { reference, path: path.join('/') }
}

byId('find').onsubmit = event => {
  event.preventDefault()
  report('files-note', 'Looking…', async () => {
    const { reference, path } = parseLocation(field('reference').value)
    const name = names.get(reference) ?? ''
    if (event.submitter?.id !== 'download') {
      watch(reference, name)
      return ''
    }
    const body = { reference, path, name: name || reference.slice(0, 16) }
    const { url } = await call('POST', `nodes/${chosen.index}/download`, { body })
    Object.assign(document.createElement('a'), { href: url, download: '' }).click()
    return 'The download has begun.'
  })
}

field('file').onchange = () => {
  store([...(field('file').files ?? [])])
  field('file').value = ''
}

// Anywhere on the page, or a near miss would make the browser leave it for the file.
addEventListener('dragover', event => {
  event.preventDefault()
  byId('drop').classList.add('over')
})
addEventListener('dragleave', () => byId('drop').classList.remove('over'))
addEventListener('drop', event => {
  event.preventDefault()
  byId('drop').classList.remove('over')
  store([...(event.dataTransfer?.files ?? [])])
})
