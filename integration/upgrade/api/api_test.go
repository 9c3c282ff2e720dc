//go:build upgrade

package api

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// isPublic reports whether programs of other modules may depend on a package.
func isPublic(pkg *packages.Package) bool {
	relative := strings.TrimPrefix(pkg.PkgPath, pkg.Module.Path+"/")
	dirs := strings.Split(relative, "/")
	return pkg.Name != "main" && dirs[0] != "integration" && !slices.Contains(dirs, "internal")
}

func loadPackages(t *testing.T, dir string, mode packages.LoadMode, patterns ...string) []*packages.Package {
	t.Helper()
	config := &packages.Config{Context: t.Context(), Dir: dir, Mode: mode | packages.NeedName | packages.NeedModule}
	loaded, err := packages.Load(config, patterns...)
	if err != nil {
		t.Fatal(err)
	}
	for _, pkg := range loaded {
		if len(pkg.Errors) > 0 {
			t.Fatalf("%s in %s: %v", pkg.PkgPath, dir, pkg.Errors)
		}
	}
	return loaded
}

// loadAPI returns the public packages of the module in dir. It compiles no others.
func loadAPI(t *testing.T, dir string) *apidiff.Module {
	t.Helper()
	var public []string
	for _, pkg := range loadPackages(t, dir, packages.NeedName, "./...") {
		if isPublic(pkg) {
			public = append(public, pkg.PkgPath)
		}
	}
	if len(public) == 0 {
		t.Fatalf("%s has no public package", dir)
	}
	module := new(apidiff.Module)
	for _, pkg := range loadPackages(t, dir, packages.NeedTypes, public...) {
		module.Path = pkg.Module.Path
		module.Packages = append(module.Packages, pkg.Types)
	}
	return module
}

// incompatibleChanges compares the modules in two directories.
func incompatibleChanges(t *testing.T, oldDir, newDir string) []string {
	t.Helper()
	report := apidiff.ModuleChanges(loadAPI(t, oldDir), loadAPI(t, newDir))
	var messages []string
	for _, change := range report.Changes {
		if !change.Compatible {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

func TestExportedAPIIsCompatibleWithEachRelease(t *testing.T) {
	const root = "../../.."
	for _, release := range releases.All {
		t.Run(release.Name, func(t *testing.T) {
			source := t.TempDir()
			if err := release.Extract(root, source); err != nil {
				t.Fatal(err)
			}
			for _, change := range incompatibleChanges(t, source, root) {
				t.Error(change)
			}
		})
	}
}

// writeModule returns a module that has one file in each of some directories.
func writeModule(t *testing.T, sources map[string]string) string {
	t.Helper()
	root := t.TempDir()
	files := map[string]string{"go.mod": "module example.com/m\n\ngo 1.26\n"}
	for dir, source := range sources {
		files[filepath.Join(dir, "source.go")] = source
	}
	for name, text := range files {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestComparisonReportsBreaksOfPublicPackagesOnly(t *testing.T) {
	before := writeModule(t, map[string]string{
		"lib":                 "package lib; func Kept() {}; func Removed() {}; func Changed(int) {}",
		"gone":                "package gone",
		"lib/internal/hidden": "package hidden; func Removed() {}",
		"integration/suite":   "package suite; func Removed() {}",
		"cmd/tool":            "package main; func Removed() {}; func main() {}",
	})
	after := writeModule(t, map[string]string{
		"lib":                 "package lib; func Kept() {}; func Added() {}; func Changed(string) {}",
		"lib/internal/hidden": "package hidden",
		"integration/suite":   "package suite",
		"cmd/tool":            "package main; func main() {}",
	})
	want := []string{
		"./lib.Changed: changed from func(int) to func(string)",
		"./lib.Removed: removed",
		"package example.com/m/gone: removed",
	}
	got := incompatibleChanges(t, before, after)
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
