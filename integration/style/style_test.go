package style

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestEachLineDoesOneThing(t *testing.T) {
	files := 0
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && (entry.Name() == "node_modules" || entry.Name() == ".git") {
			return fs.SkipDir
		}
		if !strings.HasSuffix(path, ".go") {
			return nil
		}
		files++
		positions := token.NewFileSet()
		file, err := parser.ParseFile(positions, path, nil, 0)
		if err != nil {
			return err
		}
		for _, finding := range check(positions, file) {
			t.Error(finding)
		}
		return nil
	})
	if err != nil || files == 0 {
		t.Fatalf("read %d files: %v", files, err)
	}
}

func TestCheckTellsPlainLinesFromCompressedOnes(t *testing.T) {
	for source, want := range map[string]int{
		"if err := f(); err != nil {}":        0,
		"if n, err = f(); err != nil {}":      0,
		"a, b = b, a":                         0,
		"for i := 0; i < n; i++ {}":           0,
		"if c.groups++; len(c.ready) > 0 {}":  1,
		"if c.flush(); c.empty {}":            1,
		"if q = append(q, p); len(q) > 1 {}":  1,
		"if err = f(); done {}":               1,
		"switch full = full || f(); {}":       1,
		"for f(); more; {}":                   1,
		"a, b := 1, 2":                        1,
		"var a, b = 1, 2":                     1,
		"g(func() bool { n++; return true })": 1,
		"n := map[bool]int{true: 1}[ok]":      1,
	} {
		positions := token.NewFileSet()
		file, err := parser.ParseFile(positions, "", "package p\nfunc _() {\n"+source+"\n}", 0)
		if err != nil {
			t.Fatal(err)
		}
		if got := check(positions, file); len(got) != want {
			t.Errorf("%s: got %q, want %d findings", source, got, want)
		}
	}
}

// check describes each place where a line does more than one thing.
func check(positions *token.FileSet, file *ast.File) (findings []string) {
	report := func(node ast.Node, problem string) {
		findings = append(findings, fmt.Sprintf("%s: %s", positions.Position(node.Pos()), problem))
	}
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.IfStmt:
			if !onlyFetches(node.Init, node.Cond) {
				report(node, "the header of an if may only fetch what it tests")
			}
		case *ast.SwitchStmt:
			if node.Init != nil && !declares(node.Init) {
				report(node, "the header of a switch may only declare what it tests")
			}
		case *ast.ForStmt:
			if node.Init != nil && node.Post == nil {
				report(node, "a loop without a step needs no statement in its header")
			}
		case *ast.AssignStmt:
			if len(node.Rhs) > 1 && !swaps(node) {
				report(node, "give each assignment a line")
			}
		case *ast.ValueSpec:
			if len(node.Values) > 1 {
				report(node, "give each declaration a line")
			}
		case *ast.BlockStmt:
			if len(node.List) > 1 && positions.Position(node.Lbrace).Line == positions.Position(node.Rbrace).Line {
				report(node, "give each statement a line")
			}
		case *ast.MapType:
			if types.ExprString(node.Key) == "bool" {
				report(node, "use an if, not a map from bool")
			}
		}
		return true
	})
	return findings
}

func declares(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	return ok && assignment.Tok == token.DEFINE
}

// onlyFetches accepts a declaration, and a call whose result goes into a variable
// that the condition tests.
func onlyFetches(header ast.Stmt, condition ast.Expr) bool {
	if header == nil || declares(header) {
		return true
	}
	assignment, ok := header.(*ast.AssignStmt)
	if !ok || assignment.Tok != token.ASSIGN {
		return false
	}
	call, ok := assignment.Rhs[0].(*ast.CallExpr)
	if !ok || types.Universe.Lookup(types.ExprString(call.Fun)) != nil {
		return false
	}
	result, ok := assignment.Lhs[len(assignment.Lhs)-1].(*ast.Ident)
	return ok && mentions(condition, result.Name)
}

func mentions(expression ast.Expr, name string) bool {
	for node := range ast.Preorder(expression) {
		if identifier, ok := node.(*ast.Ident); ok && identifier.Name == name {
			return true
		}
	}
	return false
}

func swaps(assignment *ast.AssignStmt) bool {
	sorted := func(expressions []ast.Expr) (texts []string) {
		for _, expression := range expressions {
			texts = append(texts, types.ExprString(expression))
		}
		slices.Sort(texts)
		return texts
	}
	return slices.Equal(sorted(assignment.Lhs), sorted(assignment.Rhs))
}
