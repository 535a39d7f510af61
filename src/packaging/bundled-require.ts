// Lets CommonJS packages, such as the NATS client, run in an ES module bundle. esbuild gives them a `require` that
// throws, unless there is a global one. So this makes a global one, but only where the bundle would otherwise crash.
// The build makes this the first import of every entry point.
import { requireFrom } from "./native-loading.js";
import { thisFile } from "./own-files.js";

if (typeof require === "function") {
  try {
    require("node:os");
  } catch {
    globalThis.require = requireFrom(thisFile());
  }
}
