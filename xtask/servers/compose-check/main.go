// Command compose-check loads a Compose file with the reference parser and prints the project as JSON.
package main

import (
	"context"
	"log"
	"os"

	"github.com/compose-spec/compose-go/v2/cli"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	options := must(cli.NewProjectOptions(os.Args[1:]))
	project := must(options.LoadProject(context.Background()))
	must(os.Stdout.Write(must(project.MarshalJSON())))
}
