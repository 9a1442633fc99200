// The line to the dashboard's server, which mends itself.

const FRAME_MS = 80;
const PATIENCE_MS = 5000;
const FIRST_PATIENCE_MS = 30000;
const LONGEST_PAUSE_MS = 3000;

const token = takeToken();

/** Move the token from the address bar, where onlookers see it, to this origin's storage. */
function takeToken() {
  const url = new URL(location.href);
  const given = url.searchParams.get("token");
  try {
    if (given === null) return localStorage.getItem("h2sync token");
    localStorage.setItem("h2sync token", given);
    // Cookies go to every port of a host, so this one only lets the empty page load again.
    document.cookie = "h2sync_returning=1; max-age=31536000; samesite=lax";
    url.searchParams.delete("token");
    history.replaceState(null, "", url);
  } catch {
    // A browser that stores nothing needs the token in the address to reload.
  }
  return given;
}

/** Send a request to the network, and return its answer. */
export async function post(path, request, query = {}) {
  try {
    return await (await fetch(address(path, query), { method: "POST", body: JSON.stringify(request) })).json();
  } catch {
    return { accepted: false, reason: "the dashboard's server does not answer" };
  }
}

/** The URL of one of the server's paths, with the token. */
function address(path, query = {}) {
  const url = new URL(path, location.href);
  url.search = new URLSearchParams(token ? { ...query, token } : query);
  return url;
}

/** Ask for `wish()` and pass each frame on. `onLost` hears whether the token was the trouble. */
export function connect({ wish, onFrame, onLost }) {
  let pause = 250;
  // On a busy machine the first frame is slow, and to give up on it would only start it over.
  let patience = FIRST_PATIENCE_MS;

  function retry(refused) {
    onLost(refused);
    setTimeout(open, pause);
    pause = Math.min(LONGEST_PAUSE_MS, 2 * pause);
  }

  async function open() {
    // A WebSocket never tells why it failed, and a plain request does.
    const options = { method: "HEAD", signal: AbortSignal.timeout(patience) };
    const reply = await fetch(address("."), options).catch(() => null);
    if (reply?.ok) listen();
    else retry(reply?.status === 401);
  }

  function listen() {
    const socket = new WebSocket(address("frames").href.replace(/^http/, "ws"));
    let timer = setTimeout(drop, patience);

    function drop() {
      clearTimeout(timer);
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
      retry(false);
    }

    function ask() {
      clearTimeout(timer);
      if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(wish()));
      timer = setTimeout(drop, patience);
    }

    socket.onopen = ask;
    socket.onclose = drop;
    socket.onmessage = ({ data }) => {
      clearTimeout(timer);
      pause = 250;
      patience = PATIENCE_MS;
      const began = performance.now();
      const frame = JSON.parse(data);
      if (frame.last) socket.onclose = null;
      onFrame(frame);
      if (frame.last) return drop();
      // Resting twice as long as the drawing took leaves the processor to the agents.
      timer = setTimeout(() => {
        const rest = Math.min(1000, Math.max(FRAME_MS, 2 * (performance.now() - began)));
        timer = setTimeout(ask, document.hidden ? 1000 : rest);
      });
    };
  }

  open();
}
