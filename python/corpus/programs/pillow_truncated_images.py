import io

from PIL import Image, ImageFile

from burla_node import remote_parallel_map

ImageFile.LOAD_TRUNCATED_IMAGES = True

whole = io.BytesIO()
Image.linear_gradient("L").save(whole, "JPEG")


def brightest(data):
    return Image.open(io.BytesIO(data)).getextrema()[1]


print(remote_parallel_map(brightest, [whole.getvalue(), whole.getvalue()[:-300]]))
