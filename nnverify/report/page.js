"use strict";
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const frames = document.querySelectorAll(".frame");

function showHorizon() {
  const index = element("horizon").valueAsNumber;
  const pictures = data.slices[element("slice").selectedIndex].frames[index];
  frames.forEach((frame, side) => (frame.src = pictures[side]));
  for (const id of ["steps", "lower", "upper"]) element(id).textContent = data[id][index];
  element("horizon").setAttribute("aria-valuetext", data.steps[index]);
}

function showSlice() {
  const slice = data.slices[element("slice").selectedIndex];
  element("overlay").src = slice.overlay;
  element("regions").src = slice.regions;
  frames.forEach((frame, side) => {
    const [left, top, width, height] = slice.windows[side].map((share) => `${100 * share}%`);
    Object.assign(frame.style, { left, top, width, height });
  });
  for (const note of document.querySelectorAll(".fixed")) {
    note.textContent = slice.fixed && `The picture is the slice at ${slice.fixed}.`;
  }
  showHorizon();
}

element("slice").append(...data.slices.map((slice) => new Option(slice.name)));
element("slices").hidden = data.slices.length < 2;
element("slice").addEventListener("change", showSlice);
element("horizon").addEventListener("input", showHorizon);
showSlice();
