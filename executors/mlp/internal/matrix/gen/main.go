// Command gen writes the AVX2 and FMA twins of the package's inner loops.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func main() {
	ConstraintExpr("!purego")
	tile()
	adamW()
	Generate()
}

// stride loads a count of float32 as a count of bytes.
func stride(name string) Register {
	r := Load(Param(name), GP64())
	SHLQ(U8(2), r)
	return r
}

// tile keeps 6 by 16 sums in twelve registers, which leaves two for a row of
// the panel and two for elements of a.
func tile() {
	TEXT("tileAVX2", NOSPLIT, "func(c []float32, cRow int, a []float32, aRow, aCol int, panel []float32)")
	Pragma("noescape")
	top, aRow, aCol := Load(Param("a").Base(), GP64()), stride("aRow"), stride("aCol")
	panel, left := Load(Param("panel").Base(), GP64()), Load(Param("panel").Len(), GP64())
	bottom := GP64()
	LEAQ(Mem{Base: top, Index: aRow, Scale: 2}, bottom)
	ADDQ(aRow, bottom)

	var sums [6][2]VecVirtual
	for i := range sums {
		for j := range sums[i] {
			sums[i][j] = YMM()
			VXORPS(sums[i][j], sums[i][j], sums[i][j])
		}
	}
	Label("loop")
	b := [2]VecVirtual{YMM(), YMM()}
	VMOVUPS(Mem{Base: panel}, b[0])
	VMOVUPS(Mem{Base: panel, Disp: 32}, b[1])
	for i, row := range sums {
		element, a := Mem{Base: []Register{top, bottom}[i/3]}, YMM()
		if i%3 > 0 {
			element = element.Idx(aRow, uint8(i%3))
		}
		VBROADCASTSS(element, a)
		VFMADD231PS(a, b[0], row[0])
		VFMADD231PS(a, b[1], row[1])
	}
	ADDQ(aCol, top)
	ADDQ(aCol, bottom)
	ADDQ(U8(64), panel)
	SUBQ(U8(16), left)
	JG(LabelRef("loop"))

	c, cRow := Load(Param("c").Base(), GP64()), stride("cRow")
	for _, row := range sums {
		VMOVUPS(row[0], Mem{Base: c})
		VMOVUPS(row[1], Mem{Base: c, Disp: 32})
		ADDQ(cRow, c)
	}
	VZEROUPPER()
	RET()
}

func adamW() {
	TEXT("adamWAVX2", NOSPLIT, "func(w, grad, mean, square []float32, k *[8]float32)")
	Pragma("noescape")
	i, constants := GP64(), Load(Param("k"), GP64())
	XORQ(i, i)
	vector := func(name string) Mem { return Mem{Base: Load(Param(name).Base(), GP64()), Index: i, Scale: 4} }
	w, grad, mean, square, n := vector("w"), vector("grad"), vector("mean"), vector("square"), Load(Param("w").Len(), GP64())
	var k [8]VecVirtual
	for j := range k {
		k[j] = YMM()
		VBROADCASTSS(Mem{Base: constants, Disp: 4 * j}, k[j])
	}
	floor, beta1, rest1, beta2, rest2, epsilon, rate, keep := k[0], k[1], k[2], k[3], k[4], k[5], k[6], k[7]

	JMP(LabelRef("test"))
	Label("loop")
	g, m, v := YMM(), YMM(), YMM()
	VADDPS(grad, floor, g)
	VMULPS(mean, beta1, m)
	VFMADD231PS(g, rest1, m)
	VMOVUPS(m, mean)
	VMULPS(g, g, g)
	VMULPS(square, beta2, v)
	VFMADD231PS(g, rest2, v)
	VMOVUPS(v, square)
	VSQRTPS(v, v)
	VADDPS(epsilon, v, v)
	VDIVPS(v, m, m)
	VMULPS(w, keep, g)
	VFNMADD231PS(m, rate, g)
	VMOVUPS(g, w)
	ADDQ(U8(8), i)
	Label("test")
	CMPQ(i, n)
	JL(LabelRef("loop"))
	VZEROUPPER()
	RET()
}
