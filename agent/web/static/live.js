// Keeps the elements marked data-live up to date, and says so when the agent stops answering.
"use strict";

const SOURCE = document.currentScript.dataset.source;
const INTERVAL = 2000;
const TIMEOUT = 6000;

let answeredAt = Date.now();

async function refresh() {
  // The address may hold a login, which fetch refuses.
  const url = new URL(SOURCE, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT) });
  if (!response.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!fresh.querySelector("[data-live]")) return; // A proxy has sent its own page.
  for (const element of document.querySelectorAll("[data-live]")) {
    const twin = fresh.getElementById(element.id);
    if (twin?.innerHTML !== element.innerHTML) element.replaceChildren(...(twin?.childNodes ?? []));
  }
  answeredAt = Date.now();
}

function showWhetherLost() {
  const isLost = Date.now() - answeredAt > TIMEOUT;
  document.getElementById("lost").hidden = !isLost;
  document.body.classList.toggle("lost", isLost);
}

async function follow() {
  if (!document.hidden) await refresh().catch(() => {});
  showWhetherLost();
  setTimeout(follow, INTERVAL);
}

if (document.querySelector("[data-live]")) {
  setTimeout(follow, INTERVAL);
  setInterval(showWhetherLost, 1000);
  document.addEventListener("visibilitychange", () => document.hidden || refresh().then(showWhetherLost, () => {}));
}
