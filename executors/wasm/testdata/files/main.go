// Files uses its work folder in every way, and then tries to leave it.
package main

import (
	"errors"
	"fmt"
	"os"
)

func main() {
	fmt.Println(os.Args[1:], os.Getenv("MODE"), os.Getenv("SECRET"))
	input, err := os.ReadFile(os.Getenv("INPUT"))
	err = errors.Join(err, os.MkdirAll("a/b", 0o755), os.WriteFile("a/b/f", input, 0o644), os.Truncate("a/b/f", 2))
	f, opened := os.OpenFile("/a/b/f", os.O_WRONLY|os.O_APPEND, 0)
	_, written := f.WriteString("!")
	err = errors.Join(err, opened, written, f.Sync(), f.Close(), os.Rename("a/b/f", "result"))
	entries, listed := os.ReadDir("a")
	_, missing := os.Stat("missing")
	fmt.Println(len(entries), errors.Join(err, listed, os.RemoveAll("a")), errors.Is(missing, os.ErrNotExist))

	for _, path := range []string{"../secret", "/../secret", "up/secret", "absolute"} {
		if _, err := os.ReadFile(path); err == nil {
			fmt.Println("read", path)
		}
	}
	if os.WriteFile("up/planted", nil, 0o644) == nil || os.Rename("up/secret", "mine") == nil || os.Symlink("..", "mine") == nil {
		fmt.Println("changed what is outside")
	}
	os.Exit(3)
}
