import assert from 'node:assert/strict'
import { mkdir, readFile, readdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { after, before, test } from 'node:test'

import { noise, startTestnet } from '../support.js'
import { launch, shows } from './support.js'

const HOSTILE = '<img src=x onerror=alert(1)>"\u202e.txt'
const content = noise('dashboard', 1_500_000)
const complaints = []
let net, browser, page, link

before(async () => {
  net = await startTestnet('--nodes', '12', '--copies', '1', '--grace', '3s', '--cache', '0')
  link = await net.skep('dashboard', '--dir', net.dir)
  browser = await launch()
  page = await browser.newPage()
  page.on('pageerror', error => complaints.push(error.message))
  page.on('dialog', dialog => complaints.push(`a dialog: ${dialog.message()}`))
  page.on('console', message => /Content Security Policy|Trusted/.test(message.text()) && complaints.push(message.text()))
  page.on('request', request => /^(data:|http:\/\/127\.0\.0\.1:)/.test(request.url()) || complaints.push(request.url()))
  await page.setViewport({ width: 1280, height: 900 })
  await page.goto(link)
})

after(async () => {
  await browser?.close()
  await net?.down()
  assert.deepEqual(complaints, [])
})

async function screenshot(name) {
  if (process.env.SKEP_SCREENSHOTS) await page.screenshot({ path: join(process.env.SKEP_SCREENSHOTS, name), fullPage: true })
}

/** Reaches a control with Tab alone, and presses it. */
async function press(selector) {
  for (let tabs = 0; !(await page.evaluate(wanted => document.activeElement.matches(wanted), selector)); tabs++) {
    assert.ok(tabs < 100, `Tab does not reach ${selector}`)
    await page.keyboard.press('Tab')
  }
  await page.keyboard.press('Enter')
}

async function drop(name) {
  const send = (name, base64) => {
    const dataTransfer = new DataTransfer()
    dataTransfer.items.add(new File([Uint8Array.from(atob(base64), letter => letter.charCodeAt(0))], name))
    document.getElementById('drop').dispatchEvent(new DragEvent('drop', { dataTransfer, bubbles: true }))
  }
  await page.evaluate(send, name, Buffer.from(content).toString('base64'))
}

async function download(text) {
  const folder = join(net.dir, `downloads-${Buffer.from(text).toString('hex').slice(-24)}`)
  await mkdir(folder)
  const session = await browser.target().createCDPSession()
  await session.send('Browser.setDownloadBehavior', { behavior: 'allow', downloadPath: folder, eventsEnabled: true })
  const done = new Promise(resolve => session.on('Browser.downloadProgress', it => it.state === 'inProgress' || resolve()))
  await page.$eval('#reference', (input, text) => (input.value = text), text)
  await press('#download')
  await done
  const [name] = await readdir(folder)
  return { name, bytes: new Uint8Array(await readFile(join(folder, name))) }
}

test('it shows the nodes, peers, ledgers and devices, and keeps the token out of the address', async () => {
  assert.equal(await net.skep('dashboard', '--data-dir', join(net.dir, 'node-3')), link)
  const ledger = await net.skepOn(0, 'ledger', 'create')
  await writeFile(join(net.dir, 'block'), noise('block', 50_000))
  await net.skepOn(0, 'ledger', 'append', ledger, join(net.dir, 'block'))
  await shows(page, '#ledgers', new RegExp(`${ledger.slice(0, 16)}height 0`))
  await shows(page, '#facts', /12 members known, 1 copy/)
  await shows(page, '#peers', /Bin 0.*Bin 1.*Bin 2/)
  await shows(page, '#devices', /this one/)
  await shows(page, '#repairs', /Nothing waits/)
  assert.equal((await page.$$('#members li')).length, 12)
  assert.equal(new URL(page.url()).hash, '')
})

test('a dropped file degrades when a node is killed, and heals by itself', async () => {
  await page.select('#level', '3')
  await drop('orchard.jpg')
  await shows(page, '#verdict', /^Healthy/)
  await shows(page, '#uploads', /orchard.jpg1.5 MB, insane/)
  assert.equal((await page.$$('#map > div')).length, 6)
  await press('[aria-label="Kill node 5"]')
  await shows(page, '#verdict', /^Degraded/)
  assert.ok((await page.$$('#map .gone')).length > 10)
  assert.equal(await page.evaluate(() => document.activeElement.ariaLabel), 'Restart node 5')
  await screenshot('degraded.png')
  await shows(page, '#verdict', /^Healthy/)
  assert.equal((await page.$$('#map .gone')).length, 0)
})

test('the page outlives the node that it asks, and its button repairs', async () => {
  await press('[aria-label="Kill node 0"]')
  await shows(page, '#verdict', /^Degraded/)
  await press('#repair')
  await shows(page, '#health-note', /Put back \d+ chunk/)
  await shows(page, '#verdict', /^Healthy/)
  await press('[aria-label="Restart node 0"]')
  await shows(page, '#testnet-note', /Started node 0/)
})

test('names stay text, and a pasted reference downloads', async () => {
  await page.click('#encrypt')
  await drop(HOSTILE)
  await shows(page, '#uploads', /<img src=x onerror=alert\(1\)>"\ufffd\.txt/)
  assert.equal((await page.$$('img')).length, 0)
  const reference = await page.$eval('#reference', input => input.value)
  assert.equal(reference.length, 128)
  assert.deepEqual((await download(` bzz://0x${reference.toUpperCase()} `)).bytes, content)

  await mkdir(join(net.dir, 'site'))
  for (const name of ['a.html', 'b']) await writeFile(join(net.dir, 'site', name), name)
  const site = await net.skepOn(1, 'put', join(net.dir, 'site'))
  assert.deepEqual(await download(`${site}/a.html`), { name: 'a.html', bytes: new TextEncoder().encode('a.html') })
  for (const [text, message] of [[site, /a folder.*a\.html, b/], ['12', /64 or 128/], ['ab'.repeat(32), /not found|out of reach/]]) {
    await page.$eval('#reference', (input, text) => (input.value = text), text)
    await press('#download')
    await shows(page, '#files-note', message)
  }
})

test('nothing spills over a narrow screen', async () => {
  await page.setViewport({ width: 320, height: 640 })
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320)
  await screenshot('narrow.png')
})
