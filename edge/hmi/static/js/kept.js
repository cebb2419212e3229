// The browser's storage, which its privacy settings may forbid.

export function recall(key) {
  try {
    return sessionStorage.getItem(key) ?? localStorage.getItem(key);
  } catch {
    return null;
  }
}

/** For this tab only, unless `lasting`. A value of null forgets. */
export function keep(key, value, lasting) {
  try {
    sessionStorage.removeItem(key);
    localStorage.removeItem(key);
    if (value != null) (lasting ? localStorage : sessionStorage).setItem(key, value);
  } catch {
    // It then lasts until the page is loaded again.
  }
}
