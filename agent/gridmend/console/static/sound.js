"use strict";
// Beeps while an alarm is not acknowledged, if the operator has asked for that. The more urgent, the more beeps.

const SOUND_EVERY_MS = 5000;
const BEEPS = { high: 3, medium: 2, low: 1 };

const soundSwitch = document.getElementById("sound");
let audio = null;
let soundedAt = -Infinity;

function beep(count) {
  audio ??= new AudioContext();
  audio.resume(); // a browser allows that only once the page has been clicked
  if (audio.state !== "running") return;
  for (let number = 0; number < count; number++) {
    const [tone, volume] = [new OscillatorNode(audio, { frequency: 880 }), new GainNode(audio, { gain: 0.2 })];
    tone.connect(volume).connect(audio.destination);
    tone.start(audio.currentTime + number * 0.25);
    tone.stop(audio.currentTime + number * 0.25 + 0.15);
  }
  soundedAt = performance.now();
}

function soundAlarms() {
  const priority = Object.keys(BEEPS).find((name) => document.querySelector(`#alarms .new.is-${name}`));
  if (soundSwitch.checked && priority && performance.now() - soundedAt > SOUND_EVERY_MS) beep(BEEPS[priority]);
  soundSwitch.parentElement.classList.toggle("muted", soundSwitch.checked && audio?.state === "suspended");
}

soundSwitch.checked = localStorage.sound === "on";
soundSwitch.addEventListener("change", () => {
  localStorage.sound = soundSwitch.checked ? "on" : "off";
  if (soundSwitch.checked) beep(1);
});
