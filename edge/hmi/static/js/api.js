// Requests to the agent, and the token they carry.
import { keep, recall } from "./kept.js";

const TIMEOUT_MS = 15000;
let token = recall("token");

/** `status` is 0 when no answer came. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function request(path, { body, using = token } = {}) {
  const headers = {};
  if (using) headers.Authorization = `Bearer ${using}`;
  if (body) headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    response = await fetch(`api/v1/${path}`, { method: body ? "POST" : "GET", headers, body, signal });
    answer = await response.json();
  } catch {
    throw new ApiError(0, "the agent does not answer");
  }
  if (response.ok) return answer;
  if (response.status === 401 && using && using === token) signOut();
  throw new ApiError(response.status, answer.message);
}

export const get = (path) => request(path);
export const send = (command) => request("commands", { body: JSON.stringify(command) });

export async function signIn(candidate, lasting) {
  if (!/^[!-~]+$/.test(candidate)) throw new ApiError(401, "that token is not this site's");
  await request("access", { using: candidate });
  setToken(candidate, lasting);
}

export const signOut = () => setToken(null);

function setToken(value, lasting) {
  token = value;
  keep("token", value, lasting);
  dispatchEvent(new Event("accesschange"));
}
