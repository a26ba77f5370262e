import assert from 'node:assert/strict'
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { after, before, describe, test } from 'node:test'

import { Duration, MantarayNode, MerkleTree, PrivateKey, RedundancyLevel, Size, Topic } from '@ethersphere/bee-js'

import { noise, startTestnet } from './support.js'

describe('bee-js, writing to one node and reading from another', () => {
  const signer = new PrivateKey(noise('signer', 32))
  const owner = signer.publicKey().address()
  let testnet, writer, reader, batch

  before(async () => {
    testnet = await startTestnet('--nodes', '4')
    writer = testnet.bees[0]
    reader = testnet.bees[3]
    batch = await writer.buyStorage(Size.fromGigabytes(1), Duration.fromDays(7))
  })
  after(() => testnet?.down())

  test('accepts the node and its peers', async () => {
    assert.equal(await writer.isSupportedApiVersion(), true)
    assert.equal((await writer.getTopology()).connected, 3)
    const { overlay } = await reader.getNodeAddresses()
    assert.ok((await writer.getPeers()).some(peer => overlay.equals(peer.address)))
  })

  test('buys and extends storage', async () => {
    const id = await writer.buyStorage(Size.fromGigabytes(1), Duration.fromDays(30), { label: 'photos' })
    const bought = await writer.getPostageBatch(id)
    assert.deepEqual([bought.usable, bought.label], [true, 'photos'])
    assert.ok(bought.duration.toDays() >= 30)

    await writer.extendStorageSize(id, Size.fromGigabytes(50))
    const listed = (await writer.getPostageBatches()).find(each => each.batchID.equals(id))
    assert.ok(listed.size.toGigabytes() >= 50)
  })

  for (const encrypt of [false, true]) {
    test(`stores ${encrypt ? 'encrypted' : 'plain'} bytes`, async () => {
      const data = noise('bytes', 600_000)
      const { reference } = await writer.uploadData(batch, data, { encrypt })
      assert.equal(reference.length, encrypt ? 64 : 32)
      assert.equal((await reader.probeData(reference)).contentLength, data.length)
      assert.deepEqual((await reader.downloadData(reference)).toUint8Array(), data)
    })
  }

  test('computes the same reference as the node', async () => {
    const data = noise('hashed', 20_000)
    // bee-js leaves out the header when its own option asks for level 0.
    const { reference } = await writer.uploadData(batch, data, {}, { headers: { 'swarm-redundancy-level': '0' } })
    assert.deepEqual(reference.toUint8Array(), (await MerkleTree.root(data)).hash())
  })

  test('is told that unknown content is not found', async () => {
    await assert.rejects(reader.downloadData(noise('unknown', 32)), { status: 404 })
  })

  test('is refused access control', async () => {
    await assert.rejects(writer.uploadData(batch, 'restricted', { act: true }), { status: 501 })
  })

  test('stores a file with its name and type', async () => {
    const data = noise('file', 10_000)
    const { reference } = await writer.uploadFile(batch, data, 'two words.png', { contentType: 'image/png' })
    const file = await reader.downloadFile(reference)
    assert.deepEqual([file.name, file.contentType], ['two words.png', 'image/png'])
    assert.deepEqual(file.data.toUint8Array(), data)
  })

  test('stores a folder as a site', async t => {
    const files = {
      'index.html': '<h1>Home</h1>',
      'missing.html': '<h1>Missing</h1>',
      'style/main.css': 'h1 { color: gold }',
      empty: '',
      [`${'d'.repeat(80)}/${'p'.repeat(80)}.txt`]: 'a path that needs the prefix field',
      [`${'n'.repeat(150)}.txt`]: 'a name that needs a long-name entry',
    }
    const dir = await mkdtemp(join(tmpdir(), 'skep-site-'))
    t.after(() => rm(dir, { recursive: true }))
    for (const [path, text] of Object.entries(files)) {
      await mkdir(dirname(join(dir, path)), { recursive: true })
      await writeFile(join(dir, path), text)
    }

    const documents = { indexDocument: 'index.html', errorDocument: 'missing.html' }
    const { reference } = await writer.uploadFilesFromDirectory(batch, dir, documents)
    const served = { ...files, '': files['index.html'], nowhere: files['missing.html'] }
    for (const [path, text] of Object.entries(served)) {
      assert.equal((await reader.downloadFile(reference, path)).data.toUtf8(), text, path)
    }
    assert.equal((await reader.downloadFile(reference, 'style/main.css')).contentType, 'text/css; charset=utf-8')

    const manifest = await MantarayNode.unmarshal(reader, reference)
    await manifest.loadRecursively(reader)
    assert.deepEqual(Object.keys(manifest.collectAndMap()).sort(), Object.keys(files).sort())
  })

  test('has its own manifests served', async () => {
    const { reference } = await writer.uploadData(batch, 'built by the client')
    const manifest = new MantarayNode()
    manifest.addFork('notes/one.txt', reference, { 'Content-Type': 'text/plain', Filename: 'one.txt' })
    const saved = await manifest.saveRecursively(writer, batch)
    assert.equal((await reader.downloadFile(saved.reference, 'notes/one.txt')).data.toUtf8(), 'built by the client')
  })

  test('sees each feed update at once', async () => {
    const topic = Topic.fromString('payloads')
    const feed = reader.makeFeedReader(topic, owner)
    await assert.rejects(feed.downloadPayload(), { status: 404 })

    const payloads = [10, 4096, 20_000].map(size => noise('update', size))
    for (const [index, payload] of payloads.entries()) {
      await writer.makeFeedWriter(topic, signer).uploadPayload(batch, payload)
      const latest = await feed.downloadPayload()
      assert.equal(latest.feedIndex.toBigInt(), BigInt(index))
      assert.deepEqual(latest.payload.toUint8Array(), payload)
    }
    assert.deepEqual((await feed.downloadPayload({ index: 0 })).payload.toUint8Array(), payloads[0])
  })

  test('follows a feed manifest to the latest file', async () => {
    const topic = Topic.fromString('site')
    const manifest = await writer.createFeedManifest(batch, topic, owner)
    for (const text of ['first edition', 'second edition']) {
      const { reference } = await writer.uploadFile(batch, text, 'news.txt')
      await writer.makeFeedWriter(topic, signer).uploadReference(batch, reference)
      assert.equal((await reader.downloadFile(manifest)).data.toUtf8(), text)
    }
  })

  test('pins and unpins', async () => {
    const { reference } = await writer.uploadFile(batch, noise('pinned', 10_000), 'pinned.bin', { pin: true })
    const isPinned = async bee => (await bee.getAllPins()).some(pin => pin.equals(reference))
    assert.deepEqual([await isPinned(writer), await isPinned(reader)], [true, false])

    await reader.pin(reference)
    await writer.unpin(reference)
    assert.deepEqual([await isPinned(writer), await isPinned(reader)], [false, true])
    assert.equal(await reader.isReferenceRetrievable(reference), true)
  })

  test('counts an upload on a tag', async () => {
    const { uid } = await writer.createTag()
    const options = { tag: uid, redundancyLevel: RedundancyLevel.MEDIUM }
    assert.equal((await writer.uploadData(batch, 'tagged', options)).tagUid, uid)
    const tag = await writer.retrieveTag(uid)
    // One chunk and its two dispersed replicas.
    assert.deepEqual([tag.split, tag.seen + tag.synced], [3, 3])

    await writer.deleteTag(uid)
    await assert.rejects(writer.retrieveTag(uid), { status: 404 })
  })
})
