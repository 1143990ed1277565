// Sends 20 traces with an unmodified Node library, and prints their IDs. Usage: node client.mjs MODE HOST:PORT

import { argv } from "node:process";
import { log } from "node:console";
import * as api from "@opentelemetry/api";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { resourceFromAttributes } from "@opentelemetry/resources";
import { BasicTracerProvider, BatchSpanProcessor } from "@opentelemetry/sdk-trace-base";
import jaeger from "jaeger-client";

const [mode, address] = argv.slice(2);
const orders = [...Array(20).keys()];

function sendWithJaeger() {
  const [agentHost, agentPort] = address.split(":");
  const reporter =
    mode === "jaeger-udp"
      ? { agentHost, agentPort: Number(agentPort) }
      : { collectorEndpoint: `http://${address}/api/traces` };
  const tracer = jaeger.initTracer({ serviceName: "checkout", sampler: { type: "const", param: 1 }, reporter });
  for (const number of orders) {
    const parent = tracer.startSpan("order", { tags: { "span.kind": "server", number } });
    const child = tracer.startSpan("größe", { childOf: parent, tags: { "span.kind": "client", error: true } });
    child.log({ event: "retry" });
    log(child.context().toTraceId(), parent.context().toSpanId(), child.context().toSpanId());
    child.finish();
    parent.finish();
  }
  tracer.close();
}

async function sendWithOpenTelemetry() {
  const provider = new BasicTracerProvider({
    resource: resourceFromAttributes({ "service.name": "checkout" }),
    spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter({ url: `http://${address}/v1/traces` }))],
  });
  const tracer = provider.getTracer("shop");
  for (const number of orders) {
    const parent = tracer.startSpan("order", { kind: api.SpanKind.SERVER, attributes: { number } });
    const child = tracer.startSpan("größe", { kind: api.SpanKind.CLIENT }, api.trace.setSpan(api.ROOT_CONTEXT, parent));
    child.setStatus({ code: api.SpanStatusCode.ERROR }).addEvent("retry");
    log(child.spanContext().traceId, parent.spanContext().spanId, child.spanContext().spanId);
    child.end();
    parent.end();
  }
  await provider.shutdown();
}

await (mode === "otlp-http" ? sendWithOpenTelemetry() : sendWithJaeger());
