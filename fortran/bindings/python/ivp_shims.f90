!> A stepper on Python callbacks, which Python owns through a handle.
module dynowrap_ivp_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_ddassl, only: ddassl_t
   use dynowrap_implicit_system, only: implicit_system_t
   use dynowrap_integrators, only: new_stepper
   use dynowrap_kinds, only: wp
   use dynowrap_python_host, only: call_for_matrix, call_python
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   use dynowrap_stepper, only: stepper_t, evaluate_polynomial
   use dynowrap_system, only: system_t
   use dynowrap_vode, only: vode_t
   implicit none (type, external)
   private
   public :: ivp_new, ivp_free, ivp_start, ivp_step, ivp_polynomial, ivp_initial_slope, ivp_interpolate

   integer, parameter :: request_value = 0, request_jacobian = 1

   !> The callable takes [t, y]; its Jacobian comes by columns.
   type, extends(system_t) :: python_system_t
      integer(c_int64_t) :: callable = 0
      logical :: has_jacobian = .false.
   contains
      procedure :: rhs
      procedure :: jacobian
   end type python_system_t

   !> The callable takes [t, y, y']; its Jacobian is dF/dy, then dF/dy'.
   type, extends(implicit_system_t) :: python_implicit_system_t
      integer(c_int64_t) :: callable = 0
      logical :: has_jacobian = .false.
   contains
      procedure :: residual
      procedure :: jacobians
   end type python_implicit_system_t

   type :: box_t
      class(system_t), allocatable :: system
      class(stepper_t), allocatable :: stepper
   end type box_t
contains
   function box_at(handle) result(box)
      integer(c_int64_t), intent(in) :: handle
      type(box_t), pointer :: box

      call c_f_pointer(transfer(handle, c_null_ptr), box)
   end function box_at

   subroutine ivp_new(callable, implicit, has_jacobian, method, iteration, max_order, rtol, n, atol, first_step, &
                      max_step, handle, status) bind(c)
      integer(c_int64_t), intent(in) :: callable
      logical(c_bool), intent(in) :: implicit, has_jacobian
      integer(c_int), intent(in) :: method, iteration, max_order, n
      real(c_double), intent(in) :: rtol, atol(n), first_step, max_step
      integer(c_int64_t), intent(out) :: handle  !! To be freed whatever the status, unless it is 0.
      integer(c_int), intent(out) :: status
      type(box_t), pointer :: box

      handle = 0
      allocate (box, stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok) return
      handle = transfer(c_loc(box), handle)
      if (implicit) then
         box%system = python_implicit_system_t(callable=callable, has_jacobian=has_jacobian)
      else
         box%system = python_system_t(callable=callable, has_jacobian=has_jacobian)
      end if
      call box%system%set_shape(n, status)
      if (status == status_ok) call new_stepper(method, box%stepper, status)
      if (status /= status_ok) return
      select type (stepper => box%stepper)
      type is (vode_t)
         stepper%iteration = iteration
         stepper%max_order = max_order
      type is (ddassl_t)
         stepper%max_order = max_order
      end select
      box%stepper%first_step = first_step
      box%stepper%max_step = min(max_step, huge(max_step))
      box%stepper%max_steps = huge(n)
      call box%stepper%prepare(box%system, rtol, atol, status)
   end subroutine ivp_new

   subroutine ivp_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(box_t), pointer :: box

      box => box_at(handle)
      deallocate (box)
   end subroutine ivp_free

   recursive subroutine ivp_start(handle, t, n, y, slope, consistent, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: t, y(n), slope(n)  !! Only an implicit system uses `slope`, as a guess.
      real(c_double), intent(out) :: consistent(n)
      integer(c_int), intent(out) :: status
      type(box_t), pointer :: box

      box => box_at(handle)
      consistent = y
      status = status_ok
      select type (system => box%system)
      class is (implicit_system_t)
         call system%set_guess(slope, status)
      end select
      if (status == status_ok) call box%stepper%start(box%system, t, y, status)
      if (status == status_ok) consistent = box%stepper%y
   end subroutine ivp_start

   recursive subroutine ivp_step(handle, t_stop, n, t, y, degree, evaluations, jacobians, factorisations, &
                                 too_large_for_bdf, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      real(c_double), intent(in) :: t_stop
      integer(c_int), intent(in) :: n
      real(c_double), intent(out) :: t, y(n)
      integer(c_int), intent(out) :: degree, evaluations, jacobians, factorisations, status
      logical(c_bool), intent(out) :: too_large_for_bdf
      type(box_t), pointer :: box

      box => box_at(handle)
      call box%stepper%step(box%system, t_stop, status)
      t = box%stepper%t
      y = box%stepper%y
      degree = box%stepper%degree
      evaluations = box%stepper%counters%evaluations
      jacobians = box%stepper%counters%jacobians
      factorisations = box%stepper%counters%factorisations
      too_large_for_bdf = .false.
      select type (stepper => box%stepper)
      type is (vode_t)
         too_large_for_bdf = stepper%too_large_for_bdf
      end select
   end subroutine ivp_step

   subroutine ivp_polynomial(handle, n, degree, z, h) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, degree
      real(c_double), intent(out) :: z(n, 0:degree), h
      type(box_t), pointer :: box

      box => box_at(handle)
      h = box%stepper%h
      z = box%stepper%z(:, :degree)
   end subroutine ivp_polynomial

   subroutine ivp_initial_slope(handle, n, slope) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(out) :: slope(n)
      type(box_t), pointer :: box

      box => box_at(handle)
      slope = box%stepper%initial_slope
   end subroutine ivp_initial_slope

   subroutine ivp_interpolate(n, columns, z, h, count, offsets, y, slope) bind(c)
      integer(c_int), intent(in) :: n, columns, count
      real(c_double), intent(in) :: z(n, columns), h, offsets(count)
      real(c_double), intent(out) :: y(n, count), slope(n, count)
      integer :: k

      do k = 1, count
         call evaluate_polynomial(z, offsets(k), h, y(:, k), slope(:, k))
      end do
   end subroutine ivp_interpolate

   recursive subroutine rhs(self, t, y, f, status)
      class(python_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call call_python(self%callable, request_value, [t, y], f, status)
   end subroutine rhs

   !> Differences also stand in where the user's Jacobian is not finite, as that of a square root at zero.
   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(python_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      status = status_not_finite
      if (self%has_jacobian) call call_for_matrix(self%callable, request_jacobian, [t, y], size(matrix), matrix, status)
      if (status == status_not_finite) call self%difference_jacobian(t, y, f, matrix, status)
   end subroutine jacobian

   recursive subroutine residual(self, t, y, slope, r, status)
      class(python_implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status

      call call_python(self%callable, request_value, [t, y, slope], r, status)
   end subroutine residual

   recursive subroutine jacobians(self, t, y, f, matrix, status)
      class(python_implicit_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: both(:, :, :)

      status = status_not_finite
      if (self%has_jacobian) then
         allocate (both(size(y), size(y), 2), stat=status)
         if (status /= 0) status = status_too_large
         if (status /= status_ok) return
         call call_for_matrix(self%callable, request_jacobian, [t, y, self%slope], size(both), both, status)
         if (status == status_ok) matrix = -both(:, :, 1)
         if (status == status_ok) self%by_slope = both(:, :, 2)
      end if
      if (status == status_not_finite) call self%difference_jacobians(t, y, f, matrix, status)
   end subroutine jacobians
end module dynowrap_ivp_shims
