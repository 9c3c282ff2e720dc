package server

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/flags"
	"github.com/tidelogdb/tidelog/transport/auth"
)

func tokenCommand() *cli.Command {
	return &cli.Command{
		Name:      "token",
		Category:  flags.CategoryServer,
		Usage:     "Make a token, and add its hash to a token file",
		ArgsUsage: "NAME",
		Description: "The token is printed once and kept nowhere. Give every node the file, and send it SIGHUP.\n" +
			"To revoke a token, delete its line.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "auth-file", TakesFile: true, Usage: "add the token to `FILE`, which is made if missing"},
			&cli.StringFlag{Name: "rights", Value: "read", Usage: "what it may do, `RIGHTS`: read, write or admin"},
			&cli.StringFlag{Name: "prefix", Usage: "confine it to the keys that start with `PREFIX`"},
		},
		Action: makeToken,
	}
}

func makeToken(c *cli.Context) error {
	if err := args.Want(c, "a name for the token"); err != nil {
		return err
	}
	path := c.String("auth-file")
	if path == "" {
		return args.UsageErrorf("missing --auth-file")
	}
	if c.IsSet("prefix") && c.String("prefix") == "" {
		return args.UsageErrorf("--prefix is empty, which would confine nothing")
	}
	right, err := auth.ParseRight(c.String("rights"))
	if err != nil {
		return args.UsageErrorf("--rights: %w", err)
	}
	token, line, err := auth.NewToken(auth.Grant{Name: c.Args().First(), Right: right, Prefix: c.String("prefix")})
	if err != nil {
		return args.UsageErrorf("%w", err)
	}
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	line += "\n"
	if len(old) > 0 && !bytes.HasSuffix(old, []byte("\n")) {
		line = "\n" + line
	}
	if err := new(auth.Tokens).Load(append(old, line...)); err != nil {
		return fmt.Errorf("%s is not a token file: %w", path, err)
	}
	if err := writeSynced(path, os.O_APPEND, 0o600, []byte(line)); err != nil {
		return err
	}
	_, err = fmt.Fprintln(c.App.Writer, token)
	return err
}

// writeSynced writes to a file, which it creates if it is missing.
func writeSynced(path string, flag int, mode fs.FileMode, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}
