// Command go-client drives unmodified Go tracing libraries for the end-to-end tests.
package main

import (
	"log"
	"os"
)

// orders is how many traces a client sends. Each is a server span with a failed client span in it.
const orders = 20

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: go-client MODE ARGUMENT")
	}
	switch mode, argument := os.Args[1], os.Args[2]; mode {
	case "jaeger-udp", "jaeger-http", "jaeger-zipkin":
		sendWithJaeger(mode, argument)
	case "otlp-http", "otlp-grpc":
		sendWithOpenTelemetry(mode, argument)
	case "signals":
		sendSignals(argument)
	case "sample":
		sample(argument)
	case "encode":
		encode(argument)
	case "continue":
		continueTrace(argument)
	default:
		log.Fatalf("unknown mode %q", mode)
	}
}
