package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
)

// version is set by the linker: -ldflags "-X main.version=v1.2.3".
var version string

// buildVersion falls back on what the Go toolchain stamped into the binary.
func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:     "version",
		Category: flags.CategoryTools,
		Usage:    "Print the version",
		Action: func(c *cli.Context) error {
			if err := args.Want(c); err != nil {
				return err
			}
			_, err := fmt.Fprintf(c.App.Writer, "tidelog %s (%s, %s/%s)\n",
				buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}
