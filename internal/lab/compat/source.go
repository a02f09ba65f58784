package compat

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// ErrNoHistory means that git is missing, or does not know a commit.
var ErrNoHistory = errors.New("the commit is not in the git history")

// Source returns a folder that holds a commit of the repository in repo. The folder is
// beside the build cache, which can only serve one whose name stays the same. If that
// place cannot be written, it is in scratch.
func Source(repo, commit, scratch string) (string, error) {
	hash, err := output(repo, "git", "rev-parse", "--verify", commit+"^{commit}")
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoHistory, err)
	}
	commit = string(bytes.TrimSpace(hash))
	cache, err := output(repo, "go", "env", "GOCACHE")
	if err != nil {
		return "", err
	}
	parent := filepath.Join(string(bytes.TrimSpace(cache)), "../cloudburst-ci")
	if os.MkdirAll(parent, 0o777) != nil {
		parent = scratch
	}
	dir := filepath.Join(parent, commit)
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}

	archive, err := output(repo, "git", "archive", "--format=zip", commit)
	if err != nil {
		return "", err
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return "", err
	}
	partial, err := os.MkdirTemp(parent, "partial")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(partial)
	if err := os.CopyFS(partial, files); err != nil {
		return "", err
	}
	if err := os.Rename(partial, dir); err != nil && !os.IsExist(err) { // another run may have won
		return "", err
	}
	return dir, nil
}

// Watch looks at every Go file under dir, for a test that builds programs from them.
// The go command sees only what the test itself touches, and would otherwise reuse an
// outdated result.
func Watch(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return filepath.SkipDir
		}
		if err == nil && strings.HasSuffix(path, ".go") {
			_, err = os.Stat(path)
		}
		return err
	})
}

// output runs a program in dir. Its error holds what the program complained of.
func output(dir, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w: %s", cmd, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}
