// Requests to the dashboard's server, and through it to the chosen node.

const DEADLINE_MS = 30_000

// The token leaves the address bar, and so the history, but outlasts a reload of this tab.
function takeToken() {
  if (location.hash) sessionStorage.setItem('token', location.hash.slice(1))
  history.replaceState(null, '', '/')
}
takeToken()
addEventListener('hashchange', takeToken)

export const chosen = { index: 0 }

function authorization() {
  return `Bearer ${sessionStorage.getItem('token')}`
}

/**
 * @param {number} status
 * @param {string} text
 * @returns {any}
 */
function outcome(status, text) {
  const body = /^[[{"\dn]/.test(text) ? JSON.parse(text) : { message: text }
  if (status < 200 || status > 299) throw new Error(body.message || `The request failed with status ${status}.`)
  return body
}

/** @returns {never} */
function unanswered() {
  throw new Error('The dashboard does not answer. If it has stopped, run `skep dashboard` again.')
}

/**
 * @param {string} method
 * @param {string} path
 * @param {{body?: object, signal?: AbortSignal}} options Without a signal, only a read has a deadline here.
 */
export async function call(method, path, { body, signal } = {}) {
  const headers = { authorization: authorization(), 'content-type': 'application/json' }
  signal ??= method === 'GET' ? AbortSignal.timeout(DEADLINE_MS) : undefined
  const reply = await fetch(`/api/${path}`, { method, headers, signal, body: JSON.stringify(body) }).catch(unanswered)
  return outcome(reply.status, await reply.text())
}

/**
 * @param {string} method
 * @param {string} path
 * @param {AbortSignal} [signal]
 */
export function ask(method, path, signal) {
  return call(method, `nodes/${chosen.index}/relay/${path}`, { signal })
}

/**
 * Only XMLHttpRequest tells how far an upload has come.
 * @param {File} file
 * @param {Record<string, string>} headers
 * @param {(fraction: number) => void} progress
 */
export async function upload(file, headers, progress) {
  const request = new XMLHttpRequest()
  request.open('POST', `/api/nodes/${chosen.index}/relay/bytes`)
  Object.entries({ ...headers, authorization: authorization() }).forEach(pair => request.setRequestHeader(...pair))
  request.upload.onprogress = event => progress(event.loaded / Math.max(1, event.total))
  await new Promise(resolve => {
    request.onloadend = resolve
    request.send(file)
  })
  if (request.status === 0) throw new Error('The upload broke off. For a folder, use `skep put`.')
  return outcome(request.status, request.responseText)
}
