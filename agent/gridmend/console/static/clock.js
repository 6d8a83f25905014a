"use strict";
// Times on the page: the clock, each event's time, countdowns and ages. They are in the site's zone, if it names one.

const inZone = { timeZone: document.body.dataset.timezone, hourCycle: "h23" };
const timeOfDay = new Intl.DateTimeFormat("en-GB", { ...inZone, timeStyle: "medium" });
const shortDate = new Intl.DateTimeFormat("en-GB", { ...inZone, day: "numeric", month: "short" });
const zoneName = new Intl.DateTimeFormat("en-GB", { ...inZone, timeZoneName: "short" });

function showTimes(panel) {
  for (const time of panel.querySelectorAll("time")) {
    const at = new Date(time.dateTime);
    const isToday = shortDate.format(at) === shortDate.format(Date.now());
    time.textContent = `${isToday ? "" : `${shortDate.format(at)} `}${timeOfDay.format(at)}`;
  }
}

function span(seconds) {
  const [count, unit] = seconds < 120 ? [seconds, "s"] : seconds < 7200 ? [seconds / 60, "min"] : seconds < 172800 ? [seconds / 3600, "h"] : [seconds / 86400, "days"];
  return `${Math.floor(count)} ${unit}`;
}

function tickClocks(isTrusted) {
  const now = Date.now();
  const zone = zoneName.formatToParts(now).find((part) => part.type === "timeZoneName").value;
  document.getElementById("clock").textContent = `${shortDate.format(now)} ${timeOfDay.format(now)} ${zone}`;
  for (const countdown of document.querySelectorAll(".countdown")) {
    const leftS = Math.ceil((new Date(countdown.dataset.until) - now) / 1000);
    countdown.textContent = leftS > 0 && isTrusted ? `${span(leftS)} left` : "";
  }
  for (const age of document.querySelectorAll(".age")) {
    age.textContent = `${span(Math.max(0, now - new Date(age.dataset.since)) / 1000)} ago`;
  }
}
