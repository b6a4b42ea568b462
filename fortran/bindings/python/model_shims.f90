!> Models that Python owns through handles.
module dynowrap_model_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_model, only: model_t
   use dynowrap_python_host, only: python_model_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: model_at, model_from_callable, model_from_record, model_free, model_evaluate, model_jacobian, model_hessian

   type :: box_t
      class(model_t), allocatable :: model
   end type box_t
contains
   !> The handle 0 stands for no model.
   function model_at(handle) result(model)
      integer(c_int64_t), intent(in) :: handle
      class(model_t), pointer :: model
      type(box_t), pointer :: box

      nullify (model)
      if (handle == 0) return
      call c_f_pointer(transfer(handle, c_null_ptr), box)
      model => box%model
   end function model_at

   subroutine model_from_callable(callable, n_in, varies, n_out, handle, status) bind(c)
      integer(c_int64_t), intent(in) :: callable
      integer(c_int), intent(in) :: n_in, varies(n_in), n_out
      integer(c_int64_t), intent(out) :: handle
      integer(c_int), intent(out) :: status
      type(python_model_t), allocatable :: model
      type(box_t), pointer :: box

      allocate (box, model)
      model%callable = callable
      call model%set_dense_shape(varies /= 0, n_out, status)
      call move_alloc(model, box%model)
      handle = transfer(c_loc(box), handle)
   end subroutine model_from_callable

   subroutine model_from_record(length, code, n_constants, constants, n_out, outputs, n_in, varies, handle, status) &
      bind(c)
      integer(c_int), intent(in) :: length, n_constants, n_out, n_in
      integer(c_int), intent(in) :: code(4, length), outputs(n_out), varies(n_in)
      real(c_double), intent(in) :: constants(n_constants)
      integer(c_int64_t), intent(out) :: handle
      integer(c_int), intent(out) :: status
      type(traced_model_t), allocatable :: model
      type(box_t), pointer :: box

      allocate (box, model)
      call model%from_record(code, constants, outputs, varies /= 0, status)
      call move_alloc(model, box%model)
      handle = transfer(c_loc(box), handle)
   end subroutine model_from_record

   subroutine model_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(box_t), pointer :: box

      call c_f_pointer(transfer(handle, c_null_ptr), box)
      deallocate (box)
   end subroutine model_free

   recursive subroutine model_evaluate(handle, n_in, x, n_out, y, status) bind(c)
      !f2py threadsafe
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_in, n_out
      real(c_double), intent(in) :: x(n_in)
      real(c_double), intent(out) :: y(n_out)
      integer(c_int), intent(out) :: status
      class(model_t), pointer :: model

      model => model_at(handle)
      call model%evaluate(x, y, status)
   end subroutine model_evaluate

   recursive subroutine model_jacobian(handle, n_in, x, n_out, matrix, status) bind(c)
      !f2py threadsafe
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_in, n_out
      real(c_double), intent(in) :: x(n_in)
      real(c_double), intent(out) :: matrix(n_out, n_in)
      integer(c_int), intent(out) :: status
      class(model_t), pointer :: model
      real(c_double) :: y(n_out)

      model => model_at(handle)
      call model%jacobian(x, y, matrix, status)
   end subroutine model_jacobian

   recursive subroutine model_hessian(handle, n_in, x, n_out, weights, matrix, status) bind(c)
      !f2py threadsafe
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_in, n_out
      real(c_double), intent(in) :: x(n_in), weights(n_out)
      real(c_double), intent(out) :: matrix(n_in, n_in)
      integer(c_int), intent(out) :: status
      class(model_t), pointer :: model

      model => model_at(handle)
      call model%hessian(x, weights, matrix, status)
   end subroutine model_hessian
end module dynowrap_model_shims
