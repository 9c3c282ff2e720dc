// Package patched builds the tidelog program with small changes laid over its
// source and that of its dependencies. No file of theirs is touched.
//
// A patch is a text file. It has a comment, and then any number of these:
//
//	@@ MODULE FILE
//	-a line to find
//	+a line to put in its place
//
// The lines to find must occur exactly once. Without any, the file is a new one.
package patched

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const product = "github.com/tidelogdb/tidelog"

// overlay is the input of go build -overlay.
type overlay struct {
	Replace map[string]string

	root    string            // of the product's source
	scratch string            // holds the changed files
	modules map[string]string // where each patched module appears to be
}

// Build applies patches, builds the program in an empty directory, and returns its
// path. Patches can import the hooks package as internal/hooks of the product.
func Build(dir string, patches ...string) (string, error) {
	return BuildFrom(".", dir, patches...)
}

// BuildFrom is Build for the source tree that holds the directory source, such as that
// of a release. The hooks package is that tree's too.
func BuildFrom(source, dir string, patches ...string) (string, error) {
	program := filepath.Join(dir, "tidelog")
	_, err := runPatched(source, dir, patches, "build", "-o", program, product+"/cmd/tidelog")
	return program, err
}

// Test applies patches, runs the tests of a package that match a pattern, and returns their output.
func Test(dir, pkg, pattern string, patches ...string) (string, error) {
	return runPatched(".", dir, patches, "test", "-count", "1", "-vet", "off", "-run", pattern, product+"/"+pkg)
}

func runPatched(source, dir string, patches []string, command string, args ...string) (string, error) {
	o, err := newOverlay(source, dir, patches)
	if err != nil {
		return "", err
	}
	description := filepath.Join(dir, "overlay.json")
	data, err := json.Marshal(o)
	if err == nil {
		err = os.WriteFile(description, data, 0o600)
	}
	if err != nil {
		return "", err
	}
	return goCommand(o.root, append([]string{command, "-buildvcs=false", "-overlay", description}, args...)...)
}

// Check reports whether patches still fit the source, without building anything.
func Check(dir string, patches ...string) error {
	_, err := newOverlay(".", dir, patches)
	return err
}

func newOverlay(source, dir string, patches []string) (*overlay, error) {
	root, err := moduleDir(source, product)
	if err != nil {
		return nil, err
	}
	o := &overlay{Replace: map[string]string{}, root: root, scratch: dir, modules: map[string]string{product: root}}
	hooks := filepath.Join(root, "integration/jepsen/internal/hooks")
	if err := o.mirror(hooks, filepath.Join(root, "internal/hooks")); err != nil {
		return nil, err
	}
	for _, patch := range patches {
		if err := o.apply(patch); err != nil {
			return nil, fmt.Errorf("%s: %w", patch, err)
		}
	}
	return o, nil
}

func goCommand(dir string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return string(out), fmt.Errorf("go %s: %w\n%s", args[0], err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

// moduleDir asks for a package of the module, which downloads it if need be.
func moduleDir(source, module string) (string, error) {
	if module == product {
		module += "/cmd/tidelog"
	}
	return goCommand(source, "list", "-f", "{{.Module.Dir}}", module)
}

// mirror makes the source in one directory appear in another.
func (o *overlay) mirror(from, to string) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") || path == "go.mod" {
			o.Replace[filepath.Join(to, path)] = filepath.Join(from, path)
		}
		return err
	})
}

// locate returns where a module appears to be. An overlay cannot change the module
// cache, so a dependency is replaced by a mirror of it. The path of that is always
// the same, which keeps the build cache useful.
func (o *overlay) locate(module string) (string, error) {
	if o.modules[module] == "" {
		source, err := moduleDir(o.root, module)
		if err != nil {
			return "", err
		}
		o.modules[module] = filepath.Join(o.root, "_patched", module)
		if err := o.mirror(source, o.modules[module]); err != nil {
			return "", err
		}
		header := "module " + product + "\n"
		directive := fmt.Sprintf("replace %s => ./_patched/%[1]s\n", module)
		if err := o.substitute(filepath.Join(o.root, "go.mod"), header, header+directive); err != nil {
			return "", err
		}
	}
	return o.modules[module], nil
}

func (o *overlay) apply(patch string) error {
	text, err := os.ReadFile(patch)
	if err != nil {
		return err
	}
	hunks := strings.Split(string(text), "\n@@ ")[1:]
	if len(hunks) == 0 {
		return fmt.Errorf("no line after the first starts with %q", "@@ ")
	}
	for _, hunk := range hunks {
		header, body, _ := strings.Cut(hunk, "\n")
		module, file, _ := strings.Cut(header, " ")
		var old, replacement string
		for line := range strings.SplitSeq(body, "\n") {
			switch {
			case strings.HasPrefix(line, "-"):
				old += line[1:] + "\n"
			case strings.HasPrefix(line, "+"):
				replacement += line[1:] + "\n"
			case line != "":
				return fmt.Errorf("the line %q starts with neither - nor +", line)
			}
		}
		dir, err := o.locate(module)
		if err == nil {
			err = o.substitute(filepath.Join(dir, file), old, replacement)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *overlay) substitute(path, old, replacement string) error {
	var text []byte
	if old != "" {
		source, changed := o.Replace[path]
		if !changed {
			source = path
		}
		var err error
		if text, err = os.ReadFile(source); err != nil {
			return err
		}
		if n := strings.Count(string(text), old); n != 1 {
			return fmt.Errorf("%s has these lines %d times, not once:\n%s", path, n, old)
		}
	}
	relative := strings.TrimPrefix(path, o.root)
	flatName := strings.ReplaceAll(relative, string(filepath.Separator), "_")
	o.Replace[path] = filepath.Join(o.scratch, flatName)
	patched := strings.Replace(string(text), old, replacement, 1)
	return os.WriteFile(o.Replace[path], []byte(patched), 0o600)
}
