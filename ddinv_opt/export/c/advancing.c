/* ---- The memory from one sample to the next. ---- */

static void advance(real *memory)
{
    estimateNext(memory);
    copy(memory, memory + NAME_INPUTS, LastU);
    copy(memory + LastU, memory + NowU, NAME_INPUTS);
    copy(memory + PastY, memory + PastY + NAME_OUTPUTS, LastY - PastY);
    copy(memory + LastY, memory + NowY, NAME_OUTPUTS);
}
