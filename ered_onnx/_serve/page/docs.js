// Shows the server's OpenAPI description.

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children.filter(Boolean));
  return made;
}

function table(headings, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  return rows.length && element("table", row("th", headings), ...rows.map((x) => row("td", x)));
}

function typeOf(schema) {
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(" or ");
  if (schema.items) return `list of ${typeOf(schema.items)}`;
  return schema.enum?.join(", ") ?? schema.$ref?.split("/").at(-1) ?? schema.type;
}

function operation(path, [method, { description, parameters = [], requestBody, responses }]) {
  const inputs = parameters.map((x) => [x.name, typeOf(x.schema), `${x.required ? "Required. " : ""}${x.description ?? ""}`]);
  const outputs = Object.entries(responses).map(([status, response]) => {
    const schema = response.content?.["application/json"]?.schema;
    const headers = Object.entries(response.headers ?? {}).map(([name, x]) => ` ${name}: ${x.description}`);
    return [status, schema ? typeOf(schema) : "", response.description + headers.join("")];
  });
  return element(
    "section",
    element("h2", `${method.toUpperCase()} ${path}`),
    element("p", description),
    requestBody && element("p", `Body: ${requestBody.description}`),
    table(["Parameter", "Values", ""], inputs),
    table(["Status", "JSON", ""], outputs),
  );
}

function object([name, { properties }]) {
  const rows = Object.entries(properties).map(([key, x]) => [key, typeOf(x), x.description]);
  return element("section", element("h2", name), table(["Field", "Values", ""], rows));
}

const { info, paths, components } = await (await fetch("openapi.json")).json();
document.getElementById("operations").append(
  element("p", info.description),
  ...Object.entries(paths).flatMap(([path, x]) => Object.entries(x).map((y) => operation(path, y))),
  ...Object.entries(components.schemas).map(object),
);
