// Keeps the elements marked data-live up to date, and says so when the agent stops answering.
"use strict";

const SOURCE = document.currentScript.dataset.source;
const EVERY = 2000;
const PATIENCE = 6000;

let answeredAt = Date.now();

async function refresh() {
  // The address may hold a login, which fetch refuses.
  const url = new URL(SOURCE, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!fresh.querySelector("[data-live]")) return; // a proxy's own page
  for (const element of document.querySelectorAll("[data-live]")) {
    const twin = fresh.getElementById(element.id);
    if (twin?.innerHTML !== element.innerHTML) element.replaceChildren(...(twin?.childNodes ?? []));
  }
  answeredAt = Date.now();
}

function showWhetherLost() {
  const isLost = Date.now() - answeredAt > PATIENCE;
  document.getElementById("lost").hidden = !isLost;
  document.body.classList.toggle("lost", isLost);
}

async function follow() {
  if (!document.hidden) await refresh().catch(() => {});
  showWhetherLost();
  setTimeout(follow, EVERY);
}

if (document.querySelector("[data-live]")) {
  setTimeout(follow, EVERY);
  setInterval(showWhetherLost, 1000);
  document.addEventListener("visibilitychange", () => document.hidden || refresh().then(showWhetherLost, () => {}));
}
