// Keeps the tape and the operators' page up to date, by polling while they are in view.

const state = document.getElementById("state");
const pause = document.getElementById("pause");
const tape = document.getElementById("tape");
let paused = false;

function say(text, tone = "") {
  if (state.textContent !== text) state.textContent = text;
  state.className = `badge ${tone}`;
}

// `fetch` does not follow a redirect here: the only one is to the login page.
function poll(address, seconds, show) {
  let wait = seconds;
  async function poll() {
    if (!paused && !document.hidden) {
      try {
        const options = { redirect: "manual", signal: AbortSignal.timeout(15000) };
        const answer = await fetch(address(), options);
        if (answer.type === "opaqueredirect" || answer.status === 403) return location.reload();
        if (!answer.ok) throw new Error(answer.statusText);
        const text = await answer.text();
        if (!paused) show(text, answer.headers);
        wait = seconds;
      } catch {
        if (!paused) say("Out of touch, retrying", "bad");
        wait = Math.min(wait * 2, 15);
      }
    }
    setTimeout(poll, wait * 1000);
  }
  setTimeout(poll, wait * 1000);
}

function strikeReplaced() {
  const seen = new Set();
  for (const row of tape.rows) {
    if (seen.has(row.dataset.trade)) row.classList.add("void");
    seen.add(row.dataset.trade);
  }
}

function showRows(html, headers) {
  const [first, next] = ["Tape-First", "Tape-Next"].map((name) => Number(headers.get(name)));
  const wentBack = next < Number(tape.dataset.next); // a restored site
  for (const row of [...tape.rows]) {
    if (wentBack || Number(row.dataset.position) < first) row.remove();
  }
  const kept = tape.rows.length;
  tape.insertAdjacentHTML("afterbegin", html);
  for (const row of [...tape.rows].slice(0, tape.rows.length - kept)) row.classList.add("fresh");
  tape.dataset.next = next;
  strikeReplaced();
  document.getElementById("none").hidden = tape.rows.length > 0;
  document.getElementById("some").hidden = tape.rows.length === 0;
  document.getElementById("day").textContent = headers.get("Tape-Day");
  document.getElementById("as-of").textContent = headers.get("Tape-As-Of");
  const word = headers.get("Tape-State");
  say(word, word === "Live" ? "good" : "");
}

function showSite(html) {
  const page = new DOMParser().parseFromString(html, "text/html");
  // The notes above the heading say whether the site is active.
  for (const note of document.querySelectorAll("main > .note")) note.remove();
  document.querySelector("main").prepend(...page.querySelectorAll("main > .note"));
  for (const part of ["#refreshed", "#as-of"]) {
    document.querySelector(part).replaceWith(page.querySelector(part));
  }
  say("Live", "good");
}

pause.hidden = false;
pause.addEventListener("click", () => {
  paused = !paused;
  pause.textContent = paused ? "Resume" : "Pause";
  say(paused ? "Paused" : "Resuming", paused ? "warn" : "");
});

if (tape) {
  strikeReplaced();
  poll(() => `/portal/tape/rows?from=${tape.dataset.next}`, 1, showRows);
} else {
  poll(() => location.href, Number(document.getElementById("refreshed").dataset.seconds), showSite);
}
