import assert from 'node:assert/strict'
import { once } from 'node:events'
import { mkdir, readFile, writeFile } from 'node:fs/promises'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { after, before, test } from 'node:test'

import { startTestnet } from '../support.js'
import { launch, shows } from './support.js'

let net, browser, foreign, api, dashboard, stored

before(async () => {
  net = await startTestnet('--nodes', '1')
  api = net.bees[0].url
  await mkdir(join(net.dir, 'site'))
  await writeFile(join(net.dir, 'site', 'index.html'), '<title>stored</title>')
  stored = `${api}/bzz/${await net.skepOn(0, 'put', join(net.dir, 'site'))}/`
  foreign = createServer((_, reply) => reply.end('<title>foreign</title>')).listen(0, '127.0.0.1')
  await once(foreign, 'listening')
  browser = await launch('MAP *.example 127.0.0.1, ')
  // The owner has the dashboard open in the same browser.
  const [link, owner] = [await net.skep('dashboard', '--dir', net.dir), await browser.newPage()]
  await owner.goto(link)
  await shows(owner, '#facts', /1 member known/)
  dashboard = new URL(link).origin
})

after(async () => {
  await browser?.close()
  foreign?.close()
  await net?.down()
})

/** What a page can read of each request: its status, or nothing. Each is also sent blind. */
async function attempts(url, requests) {
  const page = await browser.newPage()
  await page.goto(url)
  const send = async ([method, target]) => {
    const body = method === 'POST' ? 'x' : undefined
    await fetch(target, { method, body, mode: 'no-cors', credentials: 'include' }).catch(() => {})
    return fetch(target, { method, body }).then(reply => reply.status, () => 'hidden')
  }
  const outcomes = []
  for (const request of requests) outcomes.push(await page.evaluate(send, request))
  return { page, outcomes }
}

async function assertUntouched() {
  assert.equal(JSON.parse(await net.skepOn(0, 'ls', '--json')).uploads.length, 1)
}

test('a stored page reaches neither the token, nor the routes that need it, nor the dashboard', async () => {
  const own = [['GET', '/skep/invite'], ['GET', '/skep/uploads'], ['GET', '/skep/drive'], ['POST', '/skep/stop']]
  const other = [['GET', `${dashboard}/api/nodes`], ['POST', `${dashboard}/api/nodes/0/kill`]]
  const { page, outcomes } = await attempts(stored, [...own, ...other])
  assert.deepEqual(outcomes, [401, 401, 401, 401, 'hidden', 'hidden'])
  assert.deepEqual(await page.evaluate(() => [document.cookie, localStorage.length, sessionStorage.length]), ['', 0, 0])

  const frame = source => new Promise(onload => document.body.append(Object.assign(document.createElement('iframe'), { src: source, onload })))
  await page.evaluate(frame, dashboard)
  assert.match(page.frames()[1].url(), /^chrome-error:/)
  const { token } = JSON.parse(await readFile(join(net.dir, 'node-0', 'contact.json'), 'utf8'))
  for (const path of ['/', '/health', '/addresses', '/node', '/topology', '/metrics', '/bzz/../contact.json']) {
    assert.ok(!(await page.evaluate(path => fetch(path).then(reply => reply.text()), path)).includes(token), path)
  }
  await assertUntouched()
})

test("a stored page does not learn a pinned file's key", async () => {
  const headers = { 'swarm-encrypt': 'true', 'swarm-pin': 'true' }
  const { reference } = await (await fetch(`${api}/bytes`, { method: 'POST', body: 'private', headers })).json()
  const { page } = await attempts(stored, [])
  for (const path of ['/pins', '/pins/check', '/tags']) {
    assert.ok(!(await page.evaluate(path => fetch(path).then(reply => reply.text()), path)).includes(reference.slice(64)), path)
  }
  assert.deepEqual(await (await fetch(`${api}/pins`)).json(), { references: [reference] })
  await net.skepOn(0, 'rm', reference)
})

test('a foreign origin can read nothing and change nothing', async () => {
  const requests = [['GET', stored], ['POST', `${api}/bytes`], ['POST', `${api}/skep/stop`], ['POST', `${dashboard}/api/nodes/0/kill`]]
  const { page, outcomes } = await attempts(`http://127.0.0.1:${foreign.address().port}/`, requests)
  assert.deepEqual(outcomes, requests.map(() => 'hidden'))
  const connect = url => new Promise(resolve => Object.assign(new WebSocket(url), { onopen: () => resolve('open'), onerror: () => resolve('refused') }))
  assert.equal(await page.evaluate(connect, `${api.replace('http', 'ws')}/chunks/stream`), 'refused')
  await assertUntouched()
})

test('a foreign name that points here is refused', async () => {
  for (const url of [api, dashboard]) {
    const page = await browser.newPage()
    assert.equal((await page.goto(url.replace('127.0.0.1', 'rebound.example'))).status(), 403)
  }
})

test("the dashboard's token opens only what its page uses", async () => {
  const link = new URL(await net.skep('dashboard', '--dir', net.dir))
  const status = async (method, path, token = link.hash.slice(1)) =>
    (await fetch(`${dashboard}/api/nodes/0/relay/${path}`, { method, headers: { authorization: `Bearer ${token}` } })).status
  assert.deepEqual([await status('GET', 'peers'), await status('GET', 'peers', 'guess')], [200, 401])
  for (const [method, path] of [['GET', 'invite'], ['POST', 'stop'], ['GET', 'check/..%2Finvite'], ['DELETE', 'uploads']]) {
    assert.equal(await status(method, path), 404, path)
  }
})
