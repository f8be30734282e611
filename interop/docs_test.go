package interop

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestFirstProgramOfTheAdapter(t *testing.T) {
	dir, ca := t.TempDir(), testpki.NewRoot("CA")
	source := regexp.MustCompile("(?s)```go\n(.*?)```").FindSubmatch(read("..", "docs", "sipgo.md"))[1]
	program := filepath.Join(dir, "program")
	built, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, write(t, dir, "main.go", source)).CombinedOutput()
	require.NoError(t, err, "%s", built)

	for identity, says := range map[string]string{"127.0.0.1": "SIP/2.0 200", "b.test": `wanted "127.0.0.1", found "b.test"`} {
		server := newService(t, sipgotrust.Config{Policy: siptrust.Policy{AllowAnonymousClients: true}, TLS: ca.Leaf("URI:sip:" + identity).Config()})
		server.server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) { respond(req, tx, 200) })
		run := exec.CommandContext(t.Context(), program, fmt.Sprint("sips:", server.listen(server.server.ServeTLS)))
		run.Env = append(os.Environ(), "SSL_CERT_FILE="+write(t, dir, "roots.pem", ca.ChainPEM()))
		output, _ := run.CombinedOutput() // what it prints is under test
		assert.Contains(t, string(output), says)
	}
}

// Users copy from the page, so it may hold no Go code but what a test compiles and runs.
func TestStacksPageQuotesTestedCode(t *testing.T) {
	words := func(code []byte) string { return strings.Join(strings.Fields(string(code)), " ") }
	tested := words(slices.Concat(read("plainsipgo", "stack.go"), read("plainsipgo", "policy_test.go"), read("..", "example_tls_test.go")))
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllSubmatch(read("..", "docs", "stacks.md"), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		assert.True(t, strings.Contains(tested, words(block[1])), "no tested file has the block that begins: %.80s", block[1])
	}
}
