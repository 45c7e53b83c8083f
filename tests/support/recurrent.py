"""Decoders from 4 latents to a sequence `(5, 1)`, one for each kind of recurrent layer."""

import torch
from torch import nn

import dgm_infer as dgm

RECURRENT = {
    "lstm": lambda: nn.LSTM(4, 6, 2, batch_first=True, dropout=0.5),
    "projected lstm": lambda: nn.LSTM(4, 8, batch_first=True, proj_size=6),
    "two-way gru": lambda: nn.GRU(4, 3, batch_first=True, bidirectional=True, bias=False),
    "rnn": lambda: nn.RNN(4, 6, batch_first=True),
    "lstm cell": lambda: nn.LSTMCell(4, 6),
    "gru cell": lambda: nn.GRUCell(4, 6, bias=False),
}


class Sequence(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.head = layer, nn.Linear(6, 1)

    def forward(self, z):
        if isinstance(self.layer, nn.RNNBase):
            return 5 * self.head(self.layer(z[:, None].expand(-1, 5, -1))[0])
        state, outputs = None, []
        for _ in range(5):
            state = self.layer(z, state)
            outputs.append(state[0] if isinstance(state, tuple) else state)
        return 5 * self.head(torch.stack(outputs, 1))


def recurrent_module(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Sequence(RECURRENT[name]())


def recurrent_decoder(name):
    return dgm.Decoder(recurrent_module(name), 4)
