import io

from PIL import Image, ImageDraw, ImageFilter, ImageFont, ImageStat

from burla_node import remote_parallel_map

slide = Image.radial_gradient("L").convert("RGB")


def thumbnail(kind):
    image = slide.filter(ImageFilter.GaussianBlur(2))
    ImageDraw.Draw(image).text((10, 10), kind, fill="red", font=ImageFont.load_default(40))
    saved = io.BytesIO()
    image.resize((64, 64)).save(saved, kind)
    return Image.open(saved).convert("RGB")


for image in remote_parallel_map(thumbnail, ["PNG", "JPEG", "WEBP", "TIFF"]):
    print(image.size, [round(mean, 2) for mean in ImageStat.Stat(image).mean])
