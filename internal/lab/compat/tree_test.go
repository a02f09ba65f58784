package compat

import (
	_ "embed"
	"encoding/json"
	"errors"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/need"
)

//go:embed releases.txt
var releaseList string

// A tree is one version of the source. Its programs are built on first use.
type tree struct {
	name          string
	dir           string
	peer, command func() (path string, err error)
}

var (
	scratch string // holds the programs until the tests end
	today   *tree
	trees   sync.Map // by commit: func() (*tree, error)
)

func TestMain(m *testing.M) {
	root, err := filepath.Abs("../../..")
	if err == nil {
		scratch, err = os.MkdirTemp("", "cloudburst-compat")
	}
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(scratch)
	today = newTree("today", root)
	m.Run()
}

func newTree(name, dir string) *tree {
	tr := &tree{name: name, dir: dir}
	tr.peer = sync.OnceValues(func() (string, error) {
		// Files that are named one by one take their imports from the module in dir.
		files, err := filepath.Glob(filepath.Join(today.dir, "internal/lab/compat/peer/*.go"))
		if err != nil {
			return "", err
		}
		return tr.build("peer", files...)
	})
	tr.command = sync.OnceValues(func() (string, error) {
		added := filepath.Join(dir, "cmd/cloudburst/describe.go")
		source := filepath.Join(today.dir, "internal/lab/compat/testdata/describe.go")
		overlay, err := json.Marshal(map[string]map[string]string{"Replace": {added: source}})
		if err != nil {
			return "", err
		}
		file := filepath.Join(scratch, name+"-overlay.json")
		if err := os.WriteFile(file, overlay, 0o600); err != nil {
			return "", err
		}
		return tr.build("cloudburst", "-overlay", file, "./cmd/cloudburst")
	})
	return tr
}

func (tr *tree) build(program string, args ...string) (string, error) {
	path := filepath.Join(scratch, tr.name+"-"+program+".exe")
	_, err := output(tr.dir, "go", append([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", path}, args...)...)
	return path, err
}

// forEachRelease runs a subtest for each released commit.
func forEachRelease(t *testing.T, test func(t *testing.T, release *tree)) {
	var commits []string
	for line := range strings.Lines(releaseList) {
		line, _, _ = strings.Cut(line, "#")
		commits = append(commits, strings.Fields(line)...)
	}
	require.NotEmpty(t, commits)
	require.NoError(t, watchSource())

	for _, commit := range commits {
		require.Regexp(t, "^[0-9a-f]{40}$", commit, "releases.txt takes full hashes")
		t.Run(commit[:7], func(t *testing.T) {
			once, _ := trees.LoadOrStore(commit, sync.OnceValues(func() (*tree, error) { return unpack(commit) }))
			release, err := once.(func() (*tree, error))()
			if errors.Is(err, ErrNoHistory) {
				need.Met(t, "the git history", err)
			}
			require.NoError(t, err)
			test(t, release)
		})
	}
}

var watchSource = sync.OnceValue(func() error { return Watch(today.dir) })

func unpack(commit string) (*tree, error) {
	dir, err := Source(today.dir, commit, scratch)
	return newTree(commit[:7], dir), err
}

// built returns the path of one of a tree's programs.
func built(t *testing.T, program func() (string, error)) string {
	t.Helper()
	path, err := program()
	require.NoError(t, err)
	return path
}
