package engine_test

import (
	"go/build"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestImportsPointOnlyDownward(t *testing.T) {
	const module = "github.com/cloudburst/cloudburst"
	base := []string{"fec", "framing", "paths", "internal/buffer", "internal/ring", "internal/sweepmap"}
	below := map[string][]string{
		".":          {"schedule", "stream", "recovery", "congestion", "credit", "pathmgr", "timer", "wire"},
		"client":     {"", "stream", "timer", "wire"},
		"server":     {"", "stream", "timer", "wire"},
		"schedule":   {"stream", "recovery", "congestion", "credit", "pathmgr", "timer", "wire"},
		"credit":     {"timer", "wire"},
		"pathmgr":    {"recovery", "timer", "wire"},
		"stream":     {"timer", "wire"},
		"recovery":   {"timer", "wire"},
		"congestion": {"recovery", "timer", "wire"},
		"timer":      nil,
		"wire":       nil,
	}
	entries, err := os.ReadDir(".")
	require.NoError(t, err)
	dirs := []string{"."}
	for _, e := range entries {
		if e.IsDir() && e.Name() != "testdata" {
			dirs = append(dirs, e.Name())
		}
	}
	for _, dir := range dirs {
		layers, placed := below[dir]
		assert.True(t, placed, "package %s needs its place", dir)
		pkg, err := build.ImportDir(dir, 0)
		require.NoError(t, err)
		for _, path := range pkg.Imports {
			assert.NotContains(t, []string{"net", "os", "syscall"}, path, "%s may not reach the host", dir)
			if own, ok := strings.CutPrefix(path, module); ok {
				name := strings.TrimPrefix(strings.TrimPrefix(own, "/internal/engine"), "/")
				assert.Contains(t, slices.Concat(base, layers), name, "imports of %s", dir)
			}
		}
	}
}
