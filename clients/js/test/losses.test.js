import assert from 'node:assert/strict'
import { test } from 'node:test'

import { RedundancyLevel, RedundancyStrategy } from '@ethersphere/bee-js'

import { noise, startTestnet } from './support.js'

test('bee-js downloads a file from parity after nodes are killed', async t => {
  // With one copy, no cache and no repair, only parity can stand in for a dead node.
  const testnet = await startTestnet('--nodes', '8', '--copies', '1', '--cache', '0', '--grace', '1h')
  t.after(testnet.down)
  const [writer, , reader] = testnet.bees
  const data = noise('survivor', 300_000)
  const options = { redundancyLevel: RedundancyLevel.PARANOID, deferred: false }
  const { reference } = await writer.uploadFile('00'.repeat(32), data, 'survivor.bin', options)
  const withoutParity = () => reader.downloadFile(reference, '', { redundancyStrategy: RedundancyStrategy.DATA, fallback: false })
  assert.deepEqual((await withoutParity()).data.toUint8Array(), data)

  await testnet.kill(0, 5)

  await assert.rejects(withoutParity())
  assert.deepEqual((await reader.downloadFile(reference)).data.toUint8Array(), data)
})
