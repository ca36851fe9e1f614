//go:build full

package main

import "testing"

func TestFullScripts(t *testing.T) { runScripts(t, "testdata/script/full") }
