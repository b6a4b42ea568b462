!> Many independent Runge-Kutta steps at once, with their derivatives. Extensions say how they are computed.
!>
!> A step maps the node vector w to its next first `n_states` entries and a cost. Of these, the first `n_ode` are
!> integrated; the others are linear in w and constant within the step. The model of the rates takes w and then data,
!> and returns the rates times the step's length (residuals for the last `n_algebraic`), the other states' next values,
!> and the running cost times the step's length.
module dynowrap_lane_steps
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   integer, parameter, public :: scheme_discrete = 1, scheme_explicit = 2, scheme_radau = 3
   !> The data begin with the clock, three numbers that give the time, and its advance over the step.
   integer, parameter, public :: clock_size = 3
   !> Keeps stages off the ends of a step, where a model that jumps with time would be seen from the wrong side.
   real(wp), parameter, public :: end_margin = 1.0e-10_wp
   !> The abscissae of Radau IIA of order 5.
   integer, parameter, public :: radau_stages = 3
   real(wp), parameter, public :: radau_fractions(radau_stages) = [(4 - sqrt(6.0_wp))/10, (4 + sqrt(6.0_wp))/10, &
                                                                   1 - end_margin]

   real(wp), parameter :: near_share = 0.1_wp         !! After a smaller move, the old stage values are the best guess.
   real(wp), parameter :: singular_slope = 1.0e30_wp  !! That of a root at zero, which is not stiffness.

   type, public :: step_shape_t
      integer :: n_ode = 0, n_algebraic = 0, n_states = 0, n = 0
      integer :: ld = 0  !! The padded length of a column of derivatives.
   end type step_shape_t

   !> A step is a column of `height` numbers: w, data, weights of the states and of the cost, and room for stage values.
   type, abstract, public :: lane_steps_t
      class(model_t), pointer :: model => null()
      type(step_shape_t) :: shape
      integer :: scheme = 0, height = 0
      integer :: before_weights = 0
      real(wp), allocatable :: floor(:)  !! (n_ode) A state smaller than this counts as this large.
   contains
      procedure(use_scheme_interface), deferred :: use_scheme
      procedure(advance_interface), deferred :: advance
      procedure(differentiate_interface), deferred :: differentiate
      procedure, non_overridable :: set_model, predict_stages, move_start, shorten, stiffness
   end type lane_steps_t

   abstract interface
      !> Set `scheme`, and get ready to take its steps.
      subroutine use_scheme_interface(self, scheme, pairing, status)
         import :: lane_steps_t
         implicit none (type, external)
         class(lane_steps_t), intent(inout) :: self
         integer, intent(in) :: scheme
         integer, intent(in) :: pairing(:)  !! For each residual, which algebraic state it is the pivot of.
         integer, intent(out) :: status
      end subroutine use_scheme_interface

      !> The states at the end of each step, then its cost. A step that fails gives NaN.
      subroutine advance_interface(self, count, columns, ends)
         import :: lane_steps_t, wp
         implicit none (type, external)
         class(lane_steps_t), intent(inout) :: self
         integer, intent(in) :: count
         real(wp), intent(inout) :: columns(self%height, count), ends(self%shape%n_states + 1, count)
      end subroutine advance_interface

      !> For columns that have just been advanced: the gradients of the end values, then the lower triangle of the
      !> Hessian of their weighted sum. Entries that are always zero need not be written.
      subroutine differentiate_interface(self, count, columns, derivatives)
         import :: lane_steps_t, wp
         implicit none (type, external)
         class(lane_steps_t), intent(inout) :: self
         integer, intent(in) :: count
         real(wp), intent(in) :: columns(self%height, count)
         real(wp), intent(inout) :: derivatives(self%shape%ld*(self%shape%n_states + 1 + self%shape%n), count)
      end subroutine differentiate_interface
   end interface
contains
   subroutine set_model(self, model, shape)
      class(lane_steps_t), intent(inout) :: self
      class(model_t), target, intent(inout) :: model  !! Must outlive the steps.
      type(step_shape_t), intent(in) :: shape

      self%model => model
      self%shape = shape
      self%before_weights = model%n_in
      self%height = model%n_in + model%n_out + radau_stages*shape%n_ode
      self%floor = spread(0.0_wp, 1, shape%n_ode)
   end subroutine set_model

   !> Start an implicit step's stage values on the chord to where it will roughly end.
   pure subroutine predict_stages(self, column, target)
      class(lane_steps_t), intent(in) :: self
      real(wp), intent(inout) :: column(self%height)
      real(wp), intent(in) :: target(self%shape%n_ode)
      integer :: i, place

      if (self%scheme /= scheme_radau) return
      place = self%height - radau_stages*size(target)
      do i = 1, size(target)
         column(place + 1:place + radau_stages) = column(i) + radau_fractions*(target(i) - column(i))
         place = place + radau_stages
      end do
   end subroutine predict_stages

   !> Give an implicit step a new w to start from. If it is near the old one, so are the stage values.
   pure subroutine move_start(self, column, states)
      class(lane_steps_t), intent(in) :: self
      real(wp), intent(inout) :: column(self%height)
      real(wp), intent(in) :: states(self%shape%n)
      logical :: near

      near = all(abs(states - column(:size(states))) <= near_share*abs(states)) .and. abs(column(self%height)) > 0
      column(:size(states)) = states
      if (.not. near) call self%predict_stages(column, states)
   end subroutine move_start

   !> Turn a step's clock into that of its part between two fractions.
   pure subroutine shorten(self, column, from, to)
      class(lane_steps_t), intent(in) :: self
      real(wp), intent(inout) :: column(self%height)
      real(wp), intent(in) :: from, to
      integer :: k

      do k = self%shape%n + 1, self%shape%n + clock_size
         column(k) = column(k) + from*column(k + clock_size)
         column(k + clock_size) = (to - from)*column(k + clock_size)
      end do
   end subroutine shorten

   !> The step's length times the spectral radius of the Jacobian at its start, by power iteration.
   real(wp) function stiffness(self, column)
      class(lane_steps_t), intent(inout) :: self
      real(wp), intent(in) :: column(self%height)
      integer, parameter :: settling = 6, measuring = 10
      real(wp) :: rates(self%model%n_out), entries(size(self%model%rows)), growth, total
      real(wp) :: v(self%shape%n_ode), product(self%shape%n_ode)
      integer :: iteration, k, status

      stiffness = 0
      call self%model%sparse_jacobian(column(:self%model%n_in), rates, entries, status)
      if (status /= status_ok) return
      where (abs(entries) > singular_slope) entries = 0
      v = [(sin(real(k, wp)**2), k=1, size(v))]
      total = 0
      do iteration = 1, settling + measuring
         product = 0
         do k = 1, size(entries)
            associate (row => self%model%rows(k), by => self%model%columns(k))
               if (max(row, by) <= size(v)) product(row) = product(row) + entries(k)*v(by)
            end associate
         end do
         growth = maxval(abs(product))
         if (.not. (growth > 0 .and. growth <= huge(growth))) return
         v = product/growth
         if (iteration > settling) total = total + log(growth)
      end do
      stiffness = exp(total/measuring)
   end function stiffness
end module dynowrap_lane_steps
