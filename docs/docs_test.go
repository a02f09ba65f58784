package docs_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	snippet = regexp.MustCompile("(?s)```go\n(.*?)```")
	link    = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading = regexp.MustCompile(`(?m)^#+ (.*)$`)
	symbols = regexp.MustCompile(`[^a-z0-9 -]`)
)

func read(t *testing.T, name string) string {
	t.Helper()
	b, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(b)
}

func pages(t *testing.T) []string {
	t.Helper()
	names, err := filepath.Glob("*.md")
	require.NoError(t, err)
	return append(names, "../README.md")
}

func squeeze(s string) string { return strings.Join(strings.Fields(s), " ") }

func TestSnippetsAreCompiled(t *testing.T) {
	compiled, found := squeeze(read(t, "snippets_test.go")+read(t, "production_test.go")), 0
	for _, page := range pages(t) {
		for _, m := range snippet.FindAllStringSubmatch(read(t, page), -1) {
			found++
			assert.True(t, strings.Contains(compiled, squeeze(m[1])), "%s: not in a compiled file:\n%s", page, m[1])
		}
	}
	assert.Positive(t, found)
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range pages(t) {
		for _, m := range link.FindAllStringSubmatch(read(t, page), -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if !assert.FileExists(t, target, "linked from %s", page) || m[2] == "" {
				continue
			}
			var anchors []string
			for _, h := range heading.FindAllStringSubmatch(read(t, target), -1) {
				anchors = append(anchors, strings.ReplaceAll(symbols.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-"))
			}
			assert.Contains(t, anchors, m[2], "%s, linked from %s", target, page)
		}
	}
}
