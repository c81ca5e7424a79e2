"use strict";
// Every slice is in the page already. The sliders only choose which is shown.
const all = (selector) => [...document.querySelectorAll(selector)];
const sliders = all(".sliders input");
const setting = () => sliders.map((slider) => slider.value).join("-");
const layer = () => document.querySelector(`#set g[data-setting="${setting()}"]`);

function show(moved) {
  // Where there is no slice for this combination, the other sliders go back to their centres.
  for (const slider of [...sliders].reverse()) {
    if (!layer() && slider !== moved) slider.value = slider.dataset.home;
  }
  for (const slider of sliders) {
    const label = JSON.parse(slider.dataset.labels)[slider.value];
    slider.setAttribute("aria-valuetext", label);
    slider.nextElementSibling.textContent = label;
  }
  const hasTables = document.querySelector(`#crossings [data-setting="${setting()}"]`);
  for (const part of all("[data-setting]")) {
    const standsIn = !hasTables && "first" in part.dataset;
    part.classList.toggle("off", part.dataset.setting !== setting() && !standsIn);
  }
  const near = new Set(layer().dataset.near.split(" "));
  all("#set .dots > *").forEach((dot, k) => dot.classList.toggle("off", !near.has(String(k))));
}

for (const slider of sliders) slider.addEventListener("input", () => show(slider));
if (sliders.length) show(null);
