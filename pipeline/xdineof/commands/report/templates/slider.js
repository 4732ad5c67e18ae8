"use strict";
for (const viewer of document.querySelectorAll(".viewer")) {
  const frames = JSON.parse(viewer.querySelector("script").textContent);
  const slider = viewer.querySelector("input");
  const button = viewer.querySelector("button");
  const maps = viewer.querySelectorAll(".map");
  let timer = null;

  const show = () => {
    const frame = frames[slider.valueAsNumber];
    maps.forEach((map, panel) => (map.src = frame.images[panel]));
    viewer.querySelector("output b").textContent = frame.label;
    viewer.querySelector("output span").textContent = frame.observed;
    slider.setAttribute("aria-valuetext", frame.label);
  };
  const step = () => {
    slider.value = (slider.valueAsNumber + 1) % frames.length;
    show();
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(step, 350) : null;
    button.textContent = playing ? "Pause" : "Play";
  };

  slider.addEventListener("input", () => {
    play(false);
    show();
  });
  button.addEventListener("click", () => play(timer === null));
  show();
}
