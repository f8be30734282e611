package recipes_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// Users copy from the doc, so it may hold no Go code but what this package compiles and runs.
func TestOperatingDocQuotesTheRecipes(t *testing.T) {
	var sources []string
	for _, file := range testpki.Must(filepath.Glob("*.go")) {
		sources = append(sources, string(testpki.Must(os.ReadFile(file))))
	}
	doc := string(testpki.Must(os.ReadFile("../../docs/operating.md")))
	blocks := regexp.MustCompile("(?ms)^```go\n(.*?)^```$").FindAllStringSubmatch(doc, -1)
	require.NotEmpty(t, blocks)
	require.Len(t, blocks, strings.Count(doc, "```go"), "a block is indented, or is not closed")

	for _, block := range blocks {
		code := block[1]
		firstLine, _, _ := strings.Cut(code, "\n")
		isQuoted := slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(source, "\n"+code) })
		assert.True(t, isQuoted, "no file here has, word for word, the block that begins: %s", firstLine)
	}
}
