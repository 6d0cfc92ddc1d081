// Shows the server's OpenAPI description, after a command that uses it.

// Most callers need only these. The other parameters are folded away.
const USUAL = ["task", "strength", "scale", "blur", "format"];

/** Text between backticks becomes code. */
function element(tag, ...children) {
  const made = document.createElement(tag);
  const marked = (text) => text.split("`").map((x, i) => (i % 2 ? element("code", x) : x));
  const parts = (child) => (typeof child === "string" && child.includes("`") ? marked(child) : child);
  made.append(...children.filter(Boolean).flatMap(parts));
  return made;
}

/** Each row is a name, its type, and what it means. */
function list(rows) {
  const entry = ([name, type, meaning]) =>
    element("div", element("dt", element("code", name), " ", element("span", type)), element("dd", meaning));
  return rows.length && element("dl", ...rows.map(entry));
}

const folded = (title, content) => content && element("details", element("summary", title), content);

function typeOf(schema) {
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(" or ");
  if (schema.items) return `list of ${typeOf(schema.items)}`;
  return schema.enum?.join(", ") ?? schema.$ref?.split("/").at(-1) ?? schema.type;
}

function operation(path, [method, { description, parameters = [], requestBody, responses }]) {
  const input = (x) => [x.name, typeOf(x.schema), `${x.required ? "Required. " : ""}${x.description ?? ""}`];
  const isUsual = (x) => x.required || USUAL.includes(x.name);
  const others = parameters.filter((x) => !isUsual(x));
  const outputs = Object.entries(responses).map(([status, response]) => {
    const schema = response.content?.["application/json"]?.schema;
    const headers = Object.entries(response.headers ?? {}).map(([name, x]) => ` \`${name}\`: ${x.description}`);
    return [status, schema && typeOf(schema), response.description + headers.join("")];
  });
  return element(
    "section",
    element("h2", element("code", `${method.toUpperCase()} ${path}`)),
    element("p", description),
    requestBody && element("p", `Body: ${requestBody.description}`),
    list(parameters.filter(isUsual).map(input)),
    folded(`${others.length} more parameters`, list(others.map(input))),
    folded("Responses", list(outputs)),
  );
}

function object([name, { properties }]) {
  return folded(name, list(Object.entries(properties).map(([key, x]) => [key, typeOf(x), x.description])));
}

function example(needsToken) {
  const address = new URL("v1/restore?task=deblur", location.href).href.replaceAll("'", "%27");
  const token = needsToken ? ' -H "Authorization: Bearer $ERED_ONNX_TOKEN"' : "";
  return element("pre", `curl --fail${token} --data-binary @photo.jpg -o sharp.jpg '${address}'`);
}

const { info, paths, components } = await (await fetch("openapi.json")).json();
const isOwn = ([path]) => path.startsWith("/v1/");
const routes = Object.entries(paths).sort((a, b) => isOwn(b) - isOwn(a));
document.getElementById("operations").append(
  element("p", "Send a photo, and get it back restored:"),
  example(Boolean(components.securitySchemes)),
  element("p", info.description),
  ...routes.flatMap(([path, x]) => Object.entries(x).map((y) => operation(path, y))),
  element("section", element("h2", "JSON objects"), ...Object.entries(components.schemas).map(object)),
);
