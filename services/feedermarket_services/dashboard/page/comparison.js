// Lists a comparison's variants above its report, each as a link to its dashboard.
import { element } from "./blocks.js";

const { name, variants } = await (await fetch("api/variants")).json();
document.title = `feedermarket: ${name}`;
for (const [number, { label, status, has_run }] of variants.entries()) {
  const text = status === "complete" ? label : `${label} (${status})`;
  const entry = has_run ? element("a", { href: `variants/${number}/` }, text) : element("span", {}, `${text}: its run is missing`);
  document.getElementById("variants").append(entry);
}
