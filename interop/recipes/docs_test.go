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

// Users copy from the page, so it may hold no Go code but what this package compiles and runs.
func TestOperatingDocQuotesTheRecipes(t *testing.T) {
	blocks := goBlocksOf(t, "operating.md")
	require.NotEmpty(t, blocks)
	for _, code := range blocks {
		assert.True(t, isRecipe(code), "no file here has, word for word, the block that begins: %.80s", code)
	}
}

func TestRevocationDocQuotesItsRecipe(t *testing.T) {
	blocks := goBlocksOf(t, "revocation.md")
	i := slices.IndexFunc(blocks, func(code string) bool { return strings.Contains(code, "func exceptOCSPOnly") })
	require.GreaterOrEqual(t, i, 0)
	assert.True(t, isRecipe(blocks[i]))
}

func goBlocksOf(t *testing.T, page string) (blocks []string) {
	t.Helper()
	doc := string(testpki.Must(os.ReadFile(filepath.Join("..", "..", "docs", page))))
	for _, match := range regexp.MustCompile("(?ms)^```go\n(.*?)^```$").FindAllStringSubmatch(doc, -1) {
		blocks = append(blocks, match[1])
	}
	require.Len(t, blocks, strings.Count(doc, "```go"), "a block is indented, or is not closed")
	return blocks
}

func isRecipe(code string) bool {
	return slices.ContainsFunc(testpki.Must(filepath.Glob("*.go")), func(file string) bool {
		return strings.Contains(string(testpki.Must(os.ReadFile(file))), "\n"+code)
	})
}
