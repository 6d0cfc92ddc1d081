"""One block each of the blind networks SCUNet, NAFNet and Restormer, with random weights."""

import torch
from torch import nn
from torch.nn import functional

WIDTH, WINDOW = 4, 4


class ShiftedWindows(nn.Module):
    """Attention in windows that are moved by half their side, and masked where they wrap."""

    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(WIDTH, 2, batch_first=True)

    @staticmethod
    def windows(x):
        batch, planes, height, width = x.shape
        x = x.reshape(batch, planes, height // WINDOW, WINDOW, width // WINDOW, WINDOW)
        return x.permute(0, 2, 4, 3, 5, 1).reshape(-1, WINDOW**2, planes)

    def forward(self, x):
        batch, planes, height, width = x.shape
        shift = WINDOW // 2
        down, across = ((torch.arange(n) >= n - shift).float() for n in (height, width))
        regions = self.windows((2 * down[:, None] + across).expand(batch, 1, -1, -1))
        apart = (regions != regions.transpose(1, 2))[:, None].expand(-1, 2, -1, -1).flatten(0, 1)
        tokens = self.windows(x.roll((-shift, -shift), (2, 3)))
        tokens = self.attention(tokens, tokens, tokens, attn_mask=apart, need_weights=False)[0]
        x = tokens.reshape(batch, height // WINDOW, width // WINDOW, WINDOW, WINDOW, planes)
        x = x.permute(0, 5, 1, 3, 2, 4).reshape(batch, planes, height, width)
        return x.roll((shift, shift), (2, 3))


class GatedPooling(nn.Module):
    """A product of two halves, weighted by its mean over the whole image. It pads for itself."""

    def __init__(self):
        super().__init__()
        self.spread = nn.Conv2d(WIDTH, 2 * WIDTH, 2, 2)
        self.weigh = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(WIDTH, WIDTH, 1))

    def forward(self, x):
        height, width = x.shape[2:]
        first, second = self.spread(functional.pad(x, (0, width % 2, 0, height % 2))).chunk(2, 1)
        x = first * second * self.weigh(first * second)
        return functional.pixel_shuffle(x, 2)[..., :height, :width].expand(-1, WIDTH, -1, -1)


class ChannelAttention(nn.Module):
    """Attention between channels, whose products run over the whole image."""

    def __init__(self):
        super().__init__()
        self.norm, self.project = nn.LayerNorm(WIDTH), nn.Conv2d(WIDTH, 3 * WIDTH, 1)

    def forward(self, x):
        normed = self.norm(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        query, key, value = self.project(normed).flatten(2).chunk(3, 1)
        query, key = (functional.normalize(each, dim=2) for each in (query, key))
        return functional.gelu((query @ key.transpose(1, 2)).softmax(2) @ value).reshape(x.shape)


class Blind(nn.Module):
    def __init__(self, block):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(
            nn.Conv2d(3, WIDTH, 3, padding=1), block(), nn.Conv2d(WIDTH, 3, 1)
        )
        self.eval().requires_grad_(False)

    def forward(self, image):
        return image + self.body(image) / 4
