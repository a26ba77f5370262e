import { execFile, spawn } from 'node:child_process'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

import { Bee } from '@ethersphere/bee-js'

const SKEP = process.env.SKEP_BIN ?? fileURLToPath(new URL('../../../target/debug/skep', import.meta.url))

/** What a command prints. */
async function skep(...args) {
  return (await promisify(execFile)(SKEP, args)).stdout.trim()
}

/** Starts a testnet with these options of `skep testnet up`. `bees` has a client for each node. */
export async function startTestnet(...options) {
  const dir = await mkdtemp(join(tmpdir(), 'skep-bee-js-'))
  // In the foreground, the nodes cannot outlive this one child.
  const child = spawn(SKEP, ['testnet', 'up', '--json', '--dir', dir, ...options], { stdio: ['ignore', 'pipe', 'inherit'] })
  const ended = once(child, 'close')
  const terminate = () => child.kill()
  // The runner ends a file that is out of time by SIGTERM, which skips hooks and exit handlers.
  const exit = () => process.exit(1)
  process.once('exit', terminate).once('SIGTERM', exit)

  async function down() {
    process.off('exit', terminate).off('SIGTERM', exit)
    terminate()
    await ended.finally(() => rm(dir, { recursive: true }))
  }

  try {
    const listed = once(createInterface(child.stdout), 'line')
    const [listing] = await Promise.race([listed, ended.then(() => [])])
    if (!listing) throw new Error(`${SKEP} did not start a testnet`)
    return {
      dir,
      skep,
      skepOn: (index, ...args) => skep('--data-dir', join(dir, `node-${index}`), ...args),
      bees: JSON.parse(listing).nodes.map(node => new Bee(node.api)),
      kill: (...indices) => skep('testnet', 'kill', '--dir', dir, ...indices.map(String)),
      down,
    }
  } catch (error) {
    await down()
    throw error
  }
}

/** Bytes that depend only on the seed, and in which no chunk repeats. */
export function noise(seed, size) {
  return new Uint8Array(createHash('shake256', { outputLength: size }).update(seed).digest())
}
