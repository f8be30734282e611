package siptrust_test

import (
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestEachExampleCanBePastedIntoAnotherModule(t *testing.T) {
	var files []*ast.File
	positions := token.NewFileSet()
	for _, name := range testpki.Must(filepath.Glob("*_test.go")) {
		files = append(files, testpki.Must(parser.ParseFile(positions, name, nil, parser.ParseComments)))
	}
	examples := doc.Examples(files...)
	require.NotEmpty(t, examples)
	for _, example := range examples {
		require.NotNil(t, example.Play, "Example%s uses a name from another file", example.Name)
		ast.Inspect(example.Play, func(node ast.Node) bool {
			if imported, ok := node.(*ast.ImportSpec); ok {
				assert.NotContains(t, imported.Path.Value, "/internal/", "Example%s", example.Name)
			}
			return true
		})
	}
}

func TestREADMEOpensWithTheHookOfAnExample(t *testing.T) {
	lines := strings.SplitAfter(string(testpki.Must(os.ReadFile("README.md"))), "\n")
	firstScreen := strings.Join(lines[:50], "")
	blocks := regexp.MustCompile("(?ms)^```go\r?\n(.*?)^```").FindAllStringSubmatch(firstScreen, -1)
	require.NotEmpty(t, blocks)
	assert.Contains(t, blocks[0][1], "VerifyConnection:")

	words := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	examples := words(string(testpki.Must(os.ReadFile("example_tls_test.go"))))
	for _, block := range blocks {
		assert.True(t, strings.Contains(examples, words(block[1])), "no Example has this code:\n%s", block[1])
	}
}
