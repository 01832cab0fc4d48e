// node client.mjs URL: the value and gradient of a served donut, or of its surrogate.
async function ask(route, extra) {
  const body = JSON.stringify({ name: "donut", input: [[2, 2]], ...extra });
  const reply = await (await fetch(`${process.argv[2]}/${route}`, { method: "POST", body })).json();
  if (reply.error) throw new Error(reply.error.message);
  return reply.output;
}

console.log("value", ...(await ask("Evaluate"))[0]);
console.log("gradient", ...(await ask("Gradient", { outWrt: 0, inWrt: 0, sens: [1] })));
